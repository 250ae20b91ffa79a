//! The finisher threads run commit callbacks, the only user code that may take its time.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam::channel::{Sender, unbounded};
use parking_lot::RwLock;

use crate::Result;
use crate::progress::Callback;

type Job = (Callback, Result<()>);

/// The queue of one finisher. It has no bound, since a bound would let a callback stall commits.
#[derive(Clone)]
pub(crate) struct Finisher(Arc<RwLock<Option<Sender<Job>>>>);

impl Finisher {
    pub(crate) fn spawn() -> Result<(Self, JoinHandle<()>)> {
        let (sender, jobs) = unbounded::<Job>();
        let thread = super::spawn("finisher", move || {
            for (callback, outcome) in jobs {
                // A callback's panic is its own affair: the panic hook has reported it.
                drop(catch_unwind(AssertUnwindSafe(|| callback(outcome))));
            }
        })?;
        Ok((Self(Arc::new(RwLock::new(Some(sender)))), thread))
    }

    /// Queues a callback that was waiting. Those all have their outcome before the thread stops.
    pub(crate) fn queue(&self, callback: Callback, outcome: Result<()>) {
        assert!(self.try_queue((callback, outcome)).is_none(), "a callback outlived its finisher");
    }

    /// Queues a callback or, if the thread has stopped, runs it here.
    pub(crate) fn queue_or_run(&self, callback: Callback, outcome: Result<()>) {
        if let Some((callback, outcome)) = self.try_queue((callback, outcome)) {
            callback(outcome);
        }
    }

    fn try_queue(&self, job: Job) -> Option<Job> {
        match &*self.0.read() {
            Some(sender) => sender.send(job).err().map(|refused| refused.0),
            None => Some(job),
        }
    }

    /// Lets the thread end once it has run what is queued.
    pub(crate) fn stop(&self) {
        self.0.write().take();
    }
}
