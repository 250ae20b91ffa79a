//! A thread that does one thing now and then.

use bluestore_sync::thread::{self, JoinHandle};
use std::time::Duration;

use bluestore_sync::channel::{RecvTimeoutError, Sender, unbounded};

use crate::{Result, txn};

/// Dropping it stops the thread, and waits for that.
pub(crate) struct Periodic(Option<(Sender<()>, JoinHandle<()>)>);

impl Periodic {
    pub(super) fn spawn(
        name: &str,
        interval: Duration,
        mut work: impl FnMut() + Send + 'static,
    ) -> Result<Self> {
        let (stop, stopped) = unbounded();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                work();
            }
        });
        Ok(Self(Some((stop, thread.map_err(|error| txn::Error::Start(error.into()))?))))
    }
}

impl Drop for Periodic {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // The panic hook has reported a panic, and no commit depends on this thread.
            drop(thread.join());
        }
    }
}
