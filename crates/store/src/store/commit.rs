//! The handle of a submitted transaction.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use crate::write::Queued;
use crate::{Error, Result, Version, txn};

/// A submitted transaction. Wait for it, await it under any executor, or give it a callback.
///
/// `Ok` means that it is durable, as are all before it in its collection. After an error it may or
/// may not be there at the next mount. Dropping the handle does not cancel the transaction.
#[must_use = "the transaction is durable only once this says so"]
pub struct Commit {
    state: State,
    version: Option<Version>,
}

type Wait = Box<dyn FnOnce() -> Result<()> + Send>;

enum State {
    InEngine(txn::Commit),
    Done,
    /// With the task that waits for it, once it has been polled.
    Remote(Arc<LazyLock<Result<()>, Wait>>, Option<blocking::Task<Result<()>>>),
}

impl Commit {
    pub(super) fn start(queued: Queued<'_>) -> Self {
        Self { state: State::InEngine(queued.inner.start()), version: queued.version }
    }

    /// The version that the transaction gave every object that it made or changed. It may be `None` if
    /// there is no such object, and is if a cluster had to be asked twice.
    pub fn version(&self) -> Option<Version> {
        self.version
    }

    /// For a [`Writable`](crate::Writable) whose change is durable already.
    pub fn done(version: Option<Version>) -> Self {
        Self { state: State::Done, version }
    }

    /// For a [`Writable`](crate::Writable) that must ask another process. `wait` is called once,
    /// when the outcome is first wanted.
    pub fn remote(
        version: Option<Version>,
        wait: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Self {
        Self { state: State::Remote(Arc::new(LazyLock::new(Box::new(wait))), None), version }
    }

    /// Blocks until the transaction is durable.
    pub fn wait(&self) -> Result<()> {
        match &self.state {
            State::InEngine(commit) => Ok(commit.wait()?),
            State::Done => Ok(()),
            State::Remote(outcome, _) => LazyLock::force(outcome).clone(),
        }
    }

    /// What [`wait`](Self::wait) would return, if that is known yet.
    pub fn outcome(&self) -> Option<Result<()>> {
        match &self.state {
            State::InEngine(commit) => commit.outcome().map(|outcome| Ok(outcome?)),
            State::Done => Some(Ok(())),
            State::Remote(outcome, _) => LazyLock::get(outcome).cloned(),
        }
    }

    /// Calls `callback` with the outcome, on one of the store's threads or, after the unmount, on
    /// this one. A collection's callbacks run in commit order if they were registered in it. A
    /// callback may use the store; while it runs it delays other callbacks, but no commit.
    pub fn on_commit(self, callback: impl FnOnce(Result<()>) + Send + 'static) {
        match self.state {
            State::InEngine(commit) => commit.on_commit(|it| callback(it.map_err(Error::from))),
            _ => callback(self.wait()),
        }
    }
}

impl Future for Commit {
    type Output = Result<()>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        match &mut self.state {
            State::InEngine(commit) => Pin::new(commit).poll(context).map_err(Error::from),
            State::Done => Poll::Ready(Ok(())),
            State::Remote(outcome, task) => {
                let outcome = outcome.clone();
                let wait = || blocking::unblock(move || LazyLock::force(&outcome).clone());
                Pin::new(task.get_or_insert_with(wait)).poll(context)
            }
        }
    }
}

impl fmt::Debug for Commit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Commit").field("outcome", &self.outcome()).finish()
    }
}
