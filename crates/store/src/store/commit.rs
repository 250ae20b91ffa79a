//! The handle of a submitted transaction.

use std::fmt;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};

use crate::write::Queued;
use crate::{Error, Result, Version, txn};

/// A submitted transaction. Wait for it, await it under any executor, or give it a callback.
///
/// `Ok` means that it is durable, as are all before it in its collection. After an error it may or
/// may not be there at the next mount. Dropping the handle does not cancel the transaction.
#[must_use = "the transaction is durable only once this says so"]
pub struct Commit(State);

type Wait = Box<dyn FnOnce() -> Result<()> + Send>;

enum State {
    InEngine(txn::Commit, Option<Version>),
    Done,
    Remote(Box<LazyLock<Result<()>, Wait>>),
}

impl Commit {
    pub(super) fn start(queued: Queued<'_>) -> Self {
        Self(State::InEngine(queued.inner.start(), queued.version))
    }

    /// The version that the transaction gave every object that it made or changed. `None` if there
    /// is no such object, or if the store is another process's.
    pub fn version(&self) -> Option<Version> {
        if let State::InEngine(_, version) = self.0 { version } else { None }
    }

    /// For a [`Writable`](crate::Writable) whose change is durable already.
    pub fn done() -> Self {
        Self(State::Done)
    }

    /// For a [`Writable`](crate::Writable) that must ask another process. `wait` is called once, by
    /// the thread that first waits, polls or gives a callback, and blocks it.
    pub fn remote(wait: impl FnOnce() -> Result<()> + Send + 'static) -> Self {
        Self(State::Remote(Box::new(LazyLock::new(Box::new(wait)))))
    }

    /// Blocks until the transaction is durable.
    pub fn wait(&self) -> Result<()> {
        match &self.0 {
            State::InEngine(commit, _) => Ok(commit.wait()?),
            State::Done => Ok(()),
            State::Remote(outcome) => LazyLock::force(outcome).clone(),
        }
    }

    /// What [`wait`](Self::wait) would return, if that is known yet.
    pub fn outcome(&self) -> Option<Result<()>> {
        match &self.0 {
            State::InEngine(commit, _) => commit.outcome().map(|outcome| Ok(outcome?)),
            State::Done => Some(Ok(())),
            State::Remote(outcome) => LazyLock::get(outcome).cloned(),
        }
    }

    /// Calls `callback` with the outcome, on one of the store's threads or, after the unmount, on
    /// this one. A collection's callbacks run in commit order if they were registered in it. A
    /// callback may use the store; while it runs it delays other callbacks, but no commit.
    pub fn on_commit(self, callback: impl FnOnce(Result<()>) + Send + 'static) {
        match self.0 {
            State::InEngine(commit, _) => commit.on_commit(|it| callback(it.map_err(Error::from))),
            _ => callback(self.wait()),
        }
    }
}

impl Future for Commit {
    type Output = Result<()>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        match &mut self.0 {
            State::InEngine(commit, _) => Pin::new(commit).poll(context).map_err(Error::from),
            _ => Poll::Ready(self.wait()),
        }
    }
}

impl fmt::Debug for Commit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Commit").field("outcome", &self.outcome()).finish()
    }
}
