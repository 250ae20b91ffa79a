//! A thread that works now and then, until it is dropped.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::{Result, txn};

#[derive(Debug)]
pub(super) struct Chore(Option<(Sender<()>, JoinHandle<()>)>);

impl Chore {
    /// `step` first runs after `pause`, and returns the next pause.
    pub(super) fn start(
        name: &str,
        mut pause: Duration,
        mut step: impl FnMut() -> Duration + Send + 'static,
    ) -> Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                pause = step();
            }
        });
        Ok(Self(Some((stop, thread.map_err(|error| txn::Error::Start(error.into()))?))))
    }
}

impl Drop for Chore {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // The panic hook has reported a panic.
            drop(thread.join());
        }
    }
}
