//! Threads that run their owner's callbacks.

use bluestore_sync::thread::{self, JoinHandle};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// A thread that is joined on drop. Its owner tells it to stop first.
pub(crate) struct Worker(Option<JoinHandle<()>>);

impl Worker {
    pub(crate) fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        thread::Builder::new().name(name.to_owned()).spawn(body).map(|handle| Self(Some(handle)))
    }

    pub(crate) fn is_current(&self) -> bool {
        self.0.as_ref().is_some_and(|handle| handle.thread().id() == thread::current().id())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // A callback may drop the last reference to its own device. The thread then finishes its
        // work after that callback returns, with nobody waiting.
        if !self.is_current()
            && let Some(handle) = self.0.take()
            && handle.join().is_err()
        {
            tracing::error!("a device thread panicked");
        }
    }
}

/// Runs a caller's callback so that its panic does not strand the callbacks queued behind it.
pub(crate) fn call_back(callback: impl FnOnce()) {
    if catch_unwind(AssertUnwindSafe(callback)).is_err() {
        tracing::error!("a device callback panicked");
    }
}
