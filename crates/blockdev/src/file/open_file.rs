//! The file as the device's threads share it: every change and every request is accounted for here.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::handle::Handle;
use crate::error::cause;
use crate::queue::Finished;
use crate::{AlignedBuf, Error, Purpose, Request, Result, Traffic};

/// It holds the lock, which therefore outlasts the I/O of every thread that shares it.
pub(super) struct OpenFile {
    pub(super) handle: Handle,
    flusher: Flusher,
    traffic: Mutex<Traffic>,
    /// The last extent that was preallocated, unless a discard has ended since.
    preallocated: Mutex<Range<u64>>,
}

impl OpenFile {
    pub(super) fn new(handle: Handle) -> Self {
        Self {
            handle,
            flusher: Flusher::new(),
            traffic: Mutex::default(),
            preallocated: Mutex::default(),
        }
    }

    pub(super) fn traffic(&self) -> Traffic {
        *self.traffic.lock()
    }

    pub(super) fn count(&self, requests: &[Request]) {
        self.traffic.lock().count(requests);
    }

    /// Every job passes through here before its owner hears of it.
    pub(super) fn conclude<T>(&self, finished: Finished<T>) -> (T, Result<Vec<AlignedBuf>>) {
        if finished.wrote {
            self.flusher.note_change();
        }
        (finished.tag, finished.outcome)
    }

    pub(super) fn flush(&self, purpose: Purpose) -> Result<()> {
        self.flusher.flush(|| {
            self.traffic.lock().count_flush(purpose);
            self.handle.file.sync_data()
        })
    }

    /// The new length is durable when this returns.
    pub(super) fn grow(&self, size: u64) -> Result<()> {
        self.handle.grow(size)?;
        self.flusher.note_change();
        self.flush(Purpose::Other)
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
        discarded.inspect(|()| self.traffic.lock().count_discards(1))
    }
}

/// Decides which flushes must reach the device.
struct Flusher {
    /// Counts completed changes. It starts at one, for whatever a killed process left in the
    /// device's cache.
    changes: AtomicU64,
    /// How many of them are durable, or the failure that ended flushing. Held throughout a sync:
    /// the kernel reports a write-back error to only one of two overlapping syncs.
    durable: Mutex<Result<u64>>,
}

impl Flusher {
    pub(super) fn new() -> Self {
        Self { changes: AtomicU64::new(1), durable: Mutex::new(Ok(0)) }
    }

    /// Call this when a change has ended, and before anyone hears that it has.
    fn note_change(&self) {
        self.changes.fetch_add(1, Ordering::SeqCst);
    }

    /// Calls `sync`, unless one that began after the latest change has succeeded.
    pub(super) fn flush(&self, sync: impl FnOnce() -> io::Result<()>) -> Result<()> {
        let needed = self.changes.load(Ordering::SeqCst);
        let mut durable = self.durable.lock();
        if durable.clone()? < needed {
            let covered = self.changes.load(Ordering::SeqCst);
            *durable = sync().map(|()| covered).map_err(|error| Error::Flush(cause(error)));
        }
        durable.clone().map(drop)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::*;

    fn syncs(flusher: &Flusher) -> bool {
        let mut synced = false;
        let sync = || {
            synced = true;
            Ok(())
        };
        flusher.flush(sync).unwrap();
        synced
    }

    #[test]
    fn a_write_that_completes_during_a_flush_needs_another() {
        let flusher = Flusher::new();
        let sync = || {
            flusher.note_change();
            Ok(())
        };
        flusher.flush(sync).unwrap();
        assert!(syncs(&flusher));
        assert!(!syncs(&flusher));
    }

    #[test]
    fn a_racing_flush_never_returns_before_its_write_is_durable() {
        let flusher = Flusher::new();
        let (cached, durable) = (AtomicU64::new(0), AtomicU64::new(0));
        let slow_sync = || {
            let covered = cached.load(Ordering::SeqCst);
            (0..3).for_each(|_| thread::yield_now());
            durable.fetch_max(covered, Ordering::SeqCst);
            Ok(())
        };
        let start = Barrier::new(4);
        let writer = || {
            start.wait();
            for _ in 0..100 {
                let mine = cached.fetch_add(1, Ordering::SeqCst) + 1;
                flusher.note_change();
                thread::yield_now();
                flusher.flush(slow_sync).unwrap();
                assert!(durable.load(Ordering::SeqCst) >= mine, "a power cut now loses {mine}");
            }
        };
        thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(writer))));
    }

    #[test]
    fn a_failed_flush_is_never_retried() {
        let flusher = Flusher::new();
        let first = flusher.flush(|| Err(io::ErrorKind::StorageFull.into()));
        assert!(first.unwrap_err().is_no_space());
        assert!(flusher.flush(|| panic!("retried")).unwrap_err().is_no_space());
        flusher.note_change();
        assert!(flusher.flush(|| panic!("retried")).unwrap_err().is_no_space());
    }
}
