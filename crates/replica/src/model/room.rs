//! How much of a node's store is free, and what each use must leave of that.

use bluestore::Store;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Room {
    pub(crate) total: u64,
    pub(crate) free: u64,
}

/// As a store fills, these are given up in this order, so that it can always be emptied again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Use {
    /// Keeping a log whole for a replica that is being filled.
    LongLog,
    /// A transaction that adds anything.
    Data,
    /// Refilling a state.
    Copy,
    /// A transaction that truncates or zeroes, which can take blocks and make objects. Also an
    /// object's incarnation.
    Cut,
    /// An entry that was committed while this node was away.
    Entry,
    /// A large transaction that only removes, and an entry that its group waits for.
    Removal,
}

impl Room {
    /// What snapshots keep counts as free, since they expire before a write fails. A sparse file
    /// counts as no larger than its filesystem lets it grow.
    pub(crate) fn of(store: &Store) -> bluestore::Result<Self> {
        let space = store.statfs()?;
        let free = space.free.min(store.room_in_filesystem());
        Ok(Self { total: space.total - (space.free - free), free })
    }

    pub(crate) fn left_for(self, purpose: Use) -> u64 {
        let share = match purpose {
            Use::LongLog => 4,
            Use::Data => 8,
            Use::Copy | Use::Cut => 16,
            Use::Entry => 32,
            Use::Removal => 64,
        };
        self.free.saturating_sub(self.total / share)
    }
}
