//! Decides which flushes must reach the device.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::error::cause;
use crate::{Error, Result};

pub(super) struct Flusher {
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
    pub(super) fn note_change(&self) {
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
