//! A served collection, which knows when the changes of all its clients are durable.

use std::time::{Duration, Instant};

use bluestore::{Commit, Error, ErrorKind, Result, Transaction, Writable};
use futures_util::future::{Shared, try_join_all};
use futures_util::{FutureExt, TryFutureExt};
use parking_lot::Mutex;

use crate::wire::{Errno, Failure};

/// A full or poisoned store fails every request, which must not flood the log.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// What the disks of one collection share.
#[derive(Debug)]
pub(crate) struct Collection<'a> {
    pub(crate) store: &'a dyn Writable,
    pub(crate) name: String,
    newest: Mutex<Newest>,
    last_logged: Mutex<Option<Instant>>,
}

/// A collection commits in order, and nothing commits after a failure. So a commit stands for all
/// that had been submitted when its own submission began. Only those that overlapped are all kept,
/// which is at most one for each connection.
#[derive(Debug, Default)]
struct Newest {
    /// How many submissions have returned.
    count: u64,
    /// Each with the count before it returned.
    commits: Vec<(u64, Shared<Commit>)>,
}

impl<'a> Collection<'a> {
    pub(crate) fn new(store: &'a dyn Writable, name: &str) -> Self {
        Self { store, name: name.to_owned(), newest: Mutex::default(), last_logged: None.into() }
    }

    /// No lock is held meanwhile, since a cluster returns only when the change is durable.
    pub(crate) fn submit(&self, transaction: &Transaction) -> Result<()> {
        let earlier = self.newest.lock().count;
        let commit = self.store.submit(&self.name, transaction)?.shared();
        let Newest { count, commits } = &mut *self.newest.lock();
        commits.retain(|(number, _)| *number >= earlier);
        commits.push((*count, commit));
        *count += 1;
        Ok(())
    }

    /// Ends when every change made before this call is durable. It causes no I/O of its own.
    pub(crate) fn durable(&self) -> impl Future<Output = Result<()>> + use<> {
        let newest = self.newest.lock();
        try_join_all(newest.commits.iter().map(|(_, commit)| commit.clone())).map_ok(drop)
    }

    /// Logs an error of the store, and puts it as the client will get it.
    pub(crate) fn failure(&self, error: Error) -> Failure {
        let mut last_logged = self.last_logged.lock();
        if last_logged.is_none_or(|then| then.elapsed() >= LOG_INTERVAL) {
            *last_logged = Some(Instant::now());
            tracing::warn!(%error, "a request failed");
        }
        let errno = match error.kind() {
            ErrorKind::Frozen => Errno::NotPermitted,
            ErrorKind::OverQuota { .. } => Errno::NoSpace,
            _ if error.is_no_space() => Errno::NoSpace,
            _ => Errno::Io,
        };
        let mut failure = Failure::new(errno, error.kind().to_string());
        failure.is_timeout =
            matches!(error.kind(), ErrorKind::OutcomeUnknown(_) | ErrorKind::Unavailable(_));
        failure
    }
}
