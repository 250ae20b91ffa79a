//! Snapshots give way to writers: one that is in the way expires, and its space is released.

use std::sync::Arc;

use crate::collection::{Freed, SnapshotRows};
use crate::shared::Shared;
use crate::{ErrorKind, Result, txn};

/// The caller of each of these holds no lock.
impl Shared {
    /// Tries `attempt` again for as long as it lacks space and a snapshot can give some.
    pub(crate) fn with_room<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let release = |freed| self.release_kept(freed);
        loop {
            let before = self.snapshots.reliefs();
            let outcome = attempt();
            self.snapshots.end_expired(&release);
            let is_full =
                matches!(&outcome, Err(it) if matches!(it.kind(), ErrorKind::NoSpace { .. }));
            if !(is_full && self.snapshots.give_way(before, &release)) {
                return outcome;
            }
        }
    }

    pub(crate) fn end_snapshot(&self, old_rows: &Arc<SnapshotRows>) {
        self.snapshots.end(old_rows, &|freed| self.release_kept(freed));
    }

    fn release_kept(&self, freed: Freed) {
        let mut work = txn::Transaction::new();
        self.space.release(freed.extents, &mut work);
        // Only a poisoned store refuses, and its next mount finds the space free.
        drop(freed.by.submit_bare(work));
    }
}
