//! The backend for a store of this process.

use std::ops::Range;

use bluestore::{Bytes, Commit, Incarnation, Page, Query, Transaction};
use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;

use crate::backend::{Backend, Pending};
use crate::{Lender, Loan, Result};

#[derive(Debug)]
pub(crate) struct Local<'a> {
    store: &'a dyn Lender,
    collection: String,
    /// The newest change from any connection. A collection commits in order, and nothing commits
    /// after a failure, so this one's outcome is that of them all.
    newest: Mutex<Option<Shared<Commit>>>,
}

impl<'a> Local<'a> {
    pub(crate) fn new(store: &'a dyn Lender, collection: &str) -> Self {
        Self { store, collection: collection.to_owned(), newest: None.into() }
    }
}

impl Backend for Local<'_> {
    fn collection(&self) -> &str {
        &self.collection
    }

    fn list(&self, query: &Query) -> Result<Page<Vec<u8>>> {
        Ok(self.store.lend()?.list(&self.collection, query)?)
    }

    fn size(&self, name: &[u8]) -> Result<u64> {
        Ok(self.store.lend()?.stat(&self.collection, name)?.size)
    }

    fn incarnation(&self, name: &[u8]) -> Result<Option<Incarnation>> {
        Ok(Some(self.store.lend()?.incarnation(&self.collection, name)?))
    }

    fn read(&self, name: &[u8], range: Range<u64>) -> Pending<'_, Bytes> {
        let len = range.end - range.start;
        let start = |store: Loan<'_>| store.read_async(&self.collection, name, range.start, len);
        let started = self.store.lend().map(start);
        Box::pin(async { Ok(started?.await?) })
    }

    fn extents(&self, name: &[u8], range: Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        Ok(self.store.lend()?.extents(&self.collection, name, range, limit)?)
    }

    fn submit(&self, transaction: &Transaction) -> Result<()> {
        // Held across the submission, so that an older commit never replaces a newer one.
        let mut newest = self.newest.lock();
        *newest = Some(self.store.lend()?.submit(&self.collection, transaction)?.shared());
        Ok(())
    }

    /// It causes no I/O of its own.
    fn durable(&self) -> Pending<'_, ()> {
        let newest = self.newest.lock().clone();
        Box::pin(async {
            match newest {
                Some(commit) => Ok(commit.await?),
                None => Ok(()),
            }
        })
    }
}
