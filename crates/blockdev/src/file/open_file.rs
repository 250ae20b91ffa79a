//! The file as the device's threads share it: every change and every request is accounted for here.

use std::ops::Range;

use parking_lot::Mutex;

use super::flush::Flusher;
use super::handle::Handle;
use crate::queue::Finished;
use crate::{AlignedBuf, DeviceStats, Request, Result};

/// It holds the lock, which therefore outlasts the I/O of every thread that shares it.
pub(super) struct OpenFile {
    handle: Handle,
    flusher: Flusher,
    stats: Mutex<DeviceStats>,
    /// The last extent that was preallocated, unless a discard has ended since.
    preallocated: Mutex<Range<u64>>,
}

impl OpenFile {
    pub(super) fn new(handle: Handle) -> Self {
        Self {
            handle,
            flusher: Flusher::new(),
            stats: Mutex::default(),
            preallocated: Mutex::default(),
        }
    }

    pub(super) fn check_unshared(&self) -> Result<()> {
        self.handle.check_unshared()
    }

    pub(super) fn stats(&self) -> DeviceStats {
        *self.stats.lock()
    }

    pub(super) fn count(&self, requests: &[Request]) {
        self.stats.lock().count(requests);
    }

    /// Every job passes through here before its owner hears of it.
    pub(super) fn conclude<T>(&self, finished: Finished<T>) -> (T, Result<Vec<AlignedBuf>>) {
        if finished.wrote {
            self.flusher.note_change();
        }
        (finished.tag, finished.outcome)
    }

    pub(super) fn flush(&self) -> Result<()> {
        self.flusher.flush(|| {
            self.stats.lock().flushes += 1;
            self.handle.file().sync_data()
        })
    }

    /// The new length is durable when this returns.
    pub(super) fn grow(&self, size: u64) -> Result<()> {
        self.handle.grow(size)?;
        self.flusher.note_change();
        self.flush()
    }

    pub(super) fn allocated_bytes(&self) -> Option<u64> {
        self.handle.allocated_bytes()
    }

    pub(super) fn filesystem_free_bytes(&self) -> Option<u64> {
        self.handle.filesystem_free_bytes()
    }

    pub(super) fn make_private(&self) -> std::io::Result<()> {
        self.handle.make_private()
    }

    /// The next flush makes it durable. A repeat is skipped, since it would give that flush more to do.
    pub(super) fn preallocate(&self, extent: &Range<u64>) -> Result<()> {
        let mut last = self.preallocated.lock();
        if extent.start < last.start || last.end < extent.end {
            self.handle.preallocate(extent)?;
            self.flusher.note_change();
            *last = extent.clone();
        }
        Ok(())
    }

    pub(super) fn discard(&self, extent: &Range<u64>) -> nix::Result<()> {
        let discarded = self.handle.discard(extent);
        *self.preallocated.lock() = 0..0;
        discarded.inspect(|()| self.stats.lock().discards += 1)
    }
}
