//! A cluster's collection, for the NBD server. Each write is durable before it is answered.

use std::future::ready;
use std::ops::Range;

use bluestore::{Bytes, Page, Query, Transaction, Writable};
use bluestore_nbd::{Backend, Error, Pending, Result};

#[derive(Debug)]
pub(super) struct Replicated<'a> {
    cluster: &'a dyn Writable,
    collection: &'a str,
}

impl<'a> Replicated<'a> {
    pub(super) fn new(cluster: &'a dyn Writable, collection: &'a str) -> Self {
        Self { cluster, collection }
    }
}

fn failed(error: bluestore::Error) -> Error {
    error.into()
}

impl Backend for Replicated<'_> {
    fn collection(&self) -> &str {
        self.collection
    }

    fn list(&self, query: &Query) -> Result<Page<Vec<u8>>> {
        self.cluster.list(self.collection, query).map_err(failed)
    }

    fn size(&self, name: &[u8]) -> Result<u64> {
        self.cluster.stat(self.collection, name).map(|stat| stat.size).map_err(failed)
    }

    fn read(&self, name: &[u8], range: Range<u64>) -> Pending<'_, Bytes> {
        let data = self.cluster.read(self.collection, name, range.start, range.end - range.start);
        Box::pin(ready(data.map_err(failed)))
    }

    fn extents(&self, name: &[u8], range: Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        self.cluster.extents(self.collection, name, range, limit).map_err(failed)
    }

    fn submit(&self, transaction: &Transaction) -> Result<()> {
        self.cluster.commit(self.collection, transaction).map_err(failed)
    }

    fn durable(&self) -> Pending<'_, ()> {
        Box::pin(ready(Ok(())))
    }
}
