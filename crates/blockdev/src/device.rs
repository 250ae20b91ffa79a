//! The trait that every device implements.

use std::ops::Range;

use crate::{AlignedBuf, Error, Geometry, IoContext, Purpose, Result};

/// Receives the outcome of an [`IoContext`]: one buffer for each read, in order, or the first
/// failure. It is called exactly once, and only when all the requests have ended, failed or not.
///
/// It runs on a thread of the device's, where it holds up other I/O: keep it short.
pub type Completion = Box<dyn FnOnce(Result<Vec<AlignedBuf>>) + Send>;

/// An array of sectors behind a volatile write cache.
///
/// A write can be read back once it has completed. Until a later flush has returned, power loss
/// may keep or lose each of its sectors independently.
pub trait BlockDevice: Send + Sync {
    /// The device's size, sector size and kind.
    fn geometry(&self) -> Geometry;

    /// Starts `io` and returns without waiting for room in any queue. Contexts complete in any
    /// order.
    ///
    /// `done` is never called from inside `submit`, so the caller may hold a lock that `done`
    /// takes, and `done` may submit more.
    fn submit(&self, io: IoContext, done: Completion);

    /// Carries out `io` and waits for it.
    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        let (sender, receiver) = crossbeam::channel::bounded(1);
        self.submit(io, Box::new(move |outcome| drop(sender.send(outcome))));
        receiver.recv().unwrap_or(Err(Error::Abandoned))
    }

    /// Makes durable every write that completed before this call.
    ///
    /// After one failure every flush fails: the cache may have dropped what it could not write, so
    /// a later success would prove nothing.
    fn flush(&self) -> Result<()>;

    /// A [`flush`](Self::flush), of all writes, that says who needs it. Implement it to count
    /// flushes by purpose, or to pass the purpose on to a device that this one wraps.
    fn flush_for(&self, _purpose: Purpose) -> Result<()> {
        self.flush()
    }

    /// Tells the device that the whole sectors inside `extents` are unused. They hold arbitrary
    /// bytes from now on, and must not be written until `done` is called, from another thread.
    ///
    /// This is advice: a device may ignore it, and failures are not reported.
    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>);

    /// Makes sure that writes to `extents` will not fail for want of space underneath, as they can
    /// in a sparse file or one that shares its blocks. Their bytes do not change. A discard undoes it.
    fn preallocate(&self, _extents: &[Range<u64>]) -> Result<()> {
        Ok(())
    }
}
