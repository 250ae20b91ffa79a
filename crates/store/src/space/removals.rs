//! The long transactions under way, whose steps may yet free space.

use bluestore_sync::atomic::{AtomicU64, Ordering::SeqCst};
use bluestore_sync::{RwLock, RwLockReadGuard};

#[derive(Default)]
pub(crate) struct Removals {
    running: RwLock<()>,
    started: AtomicU64,
    ended: AtomicU64,
}

/// It ends when this is dropped.
pub(crate) struct Removal<'a> {
    ended: &'a AtomicU64,
    _running: RwLockReadGuard<'a, ()>,
}

/// A moment, from which to ask whether any has been under way.
#[derive(Clone, Copy)]
pub(crate) struct Moment(u64);

impl Removals {
    /// The caller holds no lock that a step of another collection needs.
    pub(crate) fn start(&self) -> Removal<'_> {
        let _running = self.running.read();
        self.started.fetch_add(1, SeqCst);
        Removal { ended: &self.ended, _running }
    }

    pub(crate) fn now(&self) -> Moment {
        Moment(self.ended.load(SeqCst))
    }

    pub(crate) fn any_since(&self, moment: Moment) -> bool {
        self.started.load(SeqCst) > moment.0
    }

    /// Waits for all that are under way. The caller holds no lock.
    pub(crate) fn wait(&self) {
        if self.any_since(self.now()) {
            drop(self.running.write());
        }
    }
}

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        self.ended.fetch_add(1, SeqCst);
    }
}
