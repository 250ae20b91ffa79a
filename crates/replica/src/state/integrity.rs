//! Whether a state is whole, and whether entries may be applied to it.
//!
//! ```text
//! Whole --a refill starts--> Torn --all objects are there--> Filled --Raft has come as far--> Whole
//! ```
//!
//! Raft goes on voting and taking entries in all three, since it needs only the log for that.

use std::sync::Arc;

use bluestore::Transaction;

use crate::model::Basis;
use crate::model::raft::{LogId, SnapshotMeta};

#[derive(Clone)]
pub(super) enum Integrity {
    Whole,
    /// Its objects are of different times. Entries wait.
    Torn(Basis),
    /// Its objects are as of a later entry than it says. Entries up to that are skipped.
    Filled(Arc<Ending>),
}

/// What makes a filled state whole. It waits for Raft, whose log may still differ before that entry.
pub(super) struct Ending {
    pub(super) meta: SnapshotMeta,
    pub(super) change: Transaction,
}

#[derive(Clone)]
pub(super) struct Status {
    pub(super) integrity: Integrity,
    /// Entries wait, since a refill is under way or is looking for a sender.
    pub(super) is_paused: bool,
    /// An entry that this replica cannot apply. A refill takes it past that.
    pub(super) stuck_at: Option<LogId>,
    /// The last entry that Raft takes for applied because a filled state had it.
    pub(super) skipped: Option<LogId>,
    /// Some object's metadata is damaged, whatever its version says.
    pub(super) is_distrusted: bool,
    /// The space that the sender's state took, when the last refill began. 0 if it does not fit.
    pub(super) refill_size: u64,
    /// The replica is stopping, so nothing is to wait for a refill.
    pub(super) is_closed: bool,
}

impl Status {
    pub(super) fn new(integrity: Integrity) -> Self {
        let (is_paused, stuck_at, skipped, is_distrusted, refill_size, is_closed) =
            Default::default();
        Self { integrity, is_paused, stuck_at, skipped, is_distrusted, refill_size, is_closed }
    }

    pub(super) fn is_whole(&self) -> bool {
        matches!(self.integrity, Integrity::Whole)
    }

    pub(super) fn makes_entries_wait(&self) -> bool {
        self.is_paused || matches!(self.integrity, Integrity::Torn(_))
    }

    pub(super) fn needs_refill(&self) -> bool {
        matches!(self.integrity, Integrity::Torn(_))
            || self.stuck_at.is_some()
            || self.is_distrusted
    }

    /// What a refill can build on, given the last entry that was applied.
    pub(super) fn basis(&self, applied: Option<LogId>) -> Basis {
        let as_of = |id: Option<LogId>| id.map_or(Basis::Nothing, Basis::AsOf);
        let basis = match &self.integrity {
            Integrity::Whole => as_of(applied),
            Integrity::Torn(basis) => *basis,
            Integrity::Filled(ending) => as_of(ending.meta.last_log_id),
        };
        if self.is_distrusted && basis != Basis::Nothing { Basis::Unverified } else { basis }
    }
}
