//! Commit callbacks that have their outcome, on their way to the thread that runs them.

use std::sync::Arc;

use bluestore_sync::RwLock;
use bluestore_sync::channel::{Receiver, Sender, unbounded};

use crate::error::Result;

pub(crate) type Callback = Box<dyn FnOnce(Result<()>) + Send>;

type Job = (Callback, Result<()>);

/// The far end of a [`CallbackQueue`]. It ends when the queue is closed and empty.
pub(crate) type Callbacks = Receiver<Job>;

/// It has no bound, since a bound would let a callback stall commits.
#[derive(Clone)]
pub(crate) struct CallbackQueue(Arc<RwLock<Option<Sender<Job>>>>);

impl CallbackQueue {
    pub(crate) fn new() -> (Self, Callbacks) {
        let (sender, callbacks) = unbounded();
        (Self(Arc::new(RwLock::new(Some(sender)))), callbacks)
    }

    /// Queues a callback that was waiting. Those all have their outcome before the queue closes.
    pub(super) fn push(&self, callback: Callback, outcome: Result<()>) {
        assert!(self.try_push((callback, outcome)).is_none(), "a callback outlived its finisher");
    }

    /// Queues a callback or, if the queue is closed, runs it here.
    pub(super) fn push_or_run(&self, callback: Callback, outcome: Result<()>) {
        if let Some((callback, outcome)) = self.try_push((callback, outcome)) {
            callback(outcome);
        }
    }

    fn try_push(&self, job: Job) -> Option<Job> {
        match &*self.0.read() {
            Some(sender) => sender.send(job).err().map(|refused| refused.0),
            None => Some(job),
        }
    }

    pub(crate) fn close(&self) {
        self.0.write().take();
    }
}
