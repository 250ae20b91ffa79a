//! How a server or a benchmark is told to stop.

use std::thread;

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal, raise};

use super::stderr::say;

/// What a server risks if it is not shut down in good order.
pub(crate) const UNFLUSHED: &str = "writes that were not flushed may be lost";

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

    /// A second signal is for a shutdown that hangs. The store takes it as it does any crash, and
    /// the user is told of the `risk`.
    pub(crate) fn on_first(
        self,
        risk: &'static str,
        stop: impl FnOnce() + Send + 'static,
    ) -> Result<()> {
        let watch = move || -> nix::Result<()> {
            self.0.wait()?;
            stop();
            self.0.wait()?;
            say(format_args!("error: stopped by a second signal; {risk}"));
            // Unlike `exit`, this runs no destructors under RocksDB's threads.
            raise(Signal::SIGKILL)
        };
        let thread = thread::Builder::new().name("signals".into()).spawn(watch);
        thread.map(drop).context("cannot start a thread")
    }
}
