//! How a server is told to stop.

use std::thread;

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal, raise};

use crate::console::stderr::say;

/// SIGTERM and SIGINT, kept from ending the process.
#[derive(Clone, Copy)]
pub(crate) struct Signals(SigSet);

impl Signals {
    /// Call this before any thread is started, since threads inherit the mask.
    pub(crate) fn block() -> Result<Self> {
        let signals = Signal::SIGTERM | Signal::SIGINT;
        signals.thread_block()?;
        Ok(Self(signals))
    }

    /// A second signal is for a shutdown that hangs. The store takes it as it does any crash.
    pub(crate) fn on_first(self, stop: impl FnOnce() + Send + 'static) -> Result<()> {
        let watch = move || -> nix::Result<()> {
            self.0.wait()?;
            stop();
            self.0.wait()?;
            say("error: stopped by a second signal; writes that were not flushed may be lost");
            // Unlike `exit`, this runs no destructors under RocksDB's threads.
            raise(Signal::SIGKILL)
        };
        let thread = thread::Builder::new().name("signals".into()).spawn(watch);
        thread.map(drop).context("cannot start a thread")
    }
}
