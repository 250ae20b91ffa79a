//! The kernel's I/O queues behind one trait, and the [`Driver`] that feeds them.

mod aio;
mod aio_context;
mod blocking;
mod driver;
#[cfg(test)]
mod tests;
mod transfer;
mod uring;

use std::fs::File;
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::eventfd::EventFd;

pub(crate) use self::driver::{Driver, Finished, Wait};
use self::transfer::Transfer;
use crate::error::cause;
use crate::{Backend, Error, Result};

/// How one transfer ended: with a count of bytes, perhaps short, or with an error.
struct Event {
    id: usize,
    outcome: nix::Result<usize>,
}

impl Event {
    /// Both kernel interfaces report a count or a negated errno.
    fn from_kernel(id: u64, result: i64) -> Self {
        let outcome = usize::try_from(result).map_err(|_| Errno::from_raw(-result as i32));
        Self { id: id as usize, outcome }
    }
}

trait Queue: Send {
    /// How many transfers may be in flight at once.
    fn depth(&self) -> usize;

    /// Starts at least the first of `transfers` and says how many it started, or why not.
    ///
    /// # Safety
    /// A started transfer's iovecs, and the memory they name, stay valid and otherwise unused
    /// until `reap` has given its id.
    unsafe fn submit(&mut self, transfers: &[(usize, &Transfer)]) -> nix::Result<usize>;

    /// Adds the transfers that have ended to `events`, after waiting for `wanted` of them or for a
    /// signal. An error means that the queue is unusable.
    fn reap(&mut self, wanted: usize, events: &mut Vec<Event>) -> nix::Result<()>;
}

impl<T> Driver<T> {
    /// A driver over a new kernel queue, which rings `bell` whenever a transfer ends.
    pub(crate) fn asynchronous(
        backend: Backend,
        file: Arc<File>,
        depth: usize,
        bell: Option<Arc<EventFd>>,
    ) -> Result<Self> {
        Ok(Self::new(match backend {
            Backend::Aio => Box::new(aio::Aio::new(file, depth, bell)?),
            Backend::IoUring => Box::new(
                uring::Uring::new(file, depth, bell.as_deref())
                    .map_err(|error| Error::Queue(cause(error)))?,
            ),
        }))
    }

    /// A driver that makes one ordinary system call at a time, and costs nothing to set up.
    pub(crate) fn blocking(file: Arc<File>) -> Self {
        Self::new(Box::new(blocking::Blocking::new(file)))
    }
}
