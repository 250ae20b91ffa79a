//! A writer that lacks room waits for the space of what was removed. Then snapshots give way to it:
//! one that is in the way expires, and its space is released.

use std::sync::Arc;

use super::policy::WritePolicy;
use crate::collection::{Freed, SnapshotRows};
use crate::shared::Shared;
use crate::{ErrorKind, Result, txn};

/// Staging a large transaction again costs about as much as this many steps.
const STEPS_PER_ATTEMPT: usize = 8;

/// The caller of each of these holds no lock.
impl Shared {
    /// Tries `attempt` again for as long as it lacks room and some can be had.
    pub(crate) fn with_room<T>(
        &self,
        policy: WritePolicy,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let (release, removals) = (|freed| self.release_kept(freed), self.space.removals());
        // Not the garbage that a refused attempt leaves, or there would be no end.
        let backlog = self.garbage.backlog();
        loop {
            let (cuts, before) = (removals.ended(), self.snapshots.reliefs());
            let had_garbage = !self.garbage.has_finished(backlog);
            let outcome = attempt();
            self.snapshots.end_expired(&release);
            let has_freed = |collect: fn(&Self, WritePolicy) -> bool| {
                let steps = (0..STEPS_PER_ATTEMPT).take_while(|_| collect(self, policy));
                had_garbage && (steps.count() > 0 || self.garbage.has_finished(backlog))
                    || removals.wait_since(cuts)
            };
            let may_fit = match outcome.as_ref().map_err(|error| error.kind()) {
                Err(ErrorKind::NoSpace { .. }) => {
                    has_freed(Self::collect_some) || self.snapshots.give_way(before, &release)
                }
                Err(ErrorKind::OverQuota { .. }) => has_freed(Self::collect_gently),
                _ => false,
            };
            if !may_fit {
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
