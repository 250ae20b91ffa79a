//! The cuts under way, whose steps may yet free space.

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
    removals: &'a Removals,
    has_begun: bool,
    _running: RwLockReadGuard<'a, ()>,
}

impl Removals {
    /// The caller holds no lock that a step of another collection needs.
    pub(crate) fn prepare(&self) -> Removal<'_> {
        Removal { removals: self, has_begun: false, _running: self.running.read() }
    }

    /// Changes whenever one ends.
    pub(crate) fn ended(&self) -> u64 {
        self.ended.load(SeqCst)
    }

    /// Waits for those under way, and says whether any has been since so many had `ended`.
    pub(crate) fn wait_since(&self, ended: u64) -> bool {
        self.any_past(ended).then(|| self.wait()).is_some()
    }

    /// Waits for all that are under way. The caller holds no lock that a step needs.
    pub(crate) fn wait(&self) {
        if self.any_past(self.ended.load(SeqCst)) {
            drop(self.running.write());
        }
    }

    /// Whether any has been under way since the moment when so many had `ended`.
    fn any_past(&self, ended: u64) -> bool {
        self.started.load(SeqCst) > ended
    }
}

impl Removal<'_> {
    /// One that is refused before this frees nothing, and so is no reason to try anything again.
    pub(crate) fn begin(&mut self) {
        self.has_begun = true;
        self.removals.started.fetch_add(1, SeqCst);
    }
}

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        self.removals.ended.fetch_add(self.has_begun.into(), SeqCst);
    }
}
