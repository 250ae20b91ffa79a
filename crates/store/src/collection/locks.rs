//! One collection: its sequencer, and its two locks.
//!
//! The writer's lock comes first. It makes transactions reach the sequencer in the order in which
//! they were published.

use std::time::Duration;

use bluestore_sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::in_flight::InFlight;
use crate::cache::Caches;
use crate::format::records::CollectionRecord;
use crate::txn::OpSequencer;

/// It outlives the removal of the collection, so that if the name is used again, the new
/// collection's transactions follow the old one's on the same sequencer.
pub(crate) struct Collection {
    sequencer: OpSequencer,
    writer: Mutex<()>,
    in_flight: RwLock<InFlight>,
}

impl Collection {
    pub(super) fn new(sequencer: OpSequencer) -> Self {
        Self { sequencer, writer: Mutex::new(()), in_flight: RwLock::default() }
    }

    pub(crate) fn sequencer(&self) -> &OpSequencer {
        &self.sequencer
    }

    /// Held from the start of staging until the transaction has its place in the sequencer.
    pub(crate) fn lock_writer(&self) -> MutexGuard<'_, ()> {
        self.writer.lock()
    }

    /// Readers and staging share this lock.
    pub(crate) fn in_flight(&self) -> RwLockReadGuard<'_, InFlight> {
        self.in_flight.read()
    }

    /// Keeps readers out: to publish, to retire, and during a split.
    pub(crate) fn in_flight_mut(&self) -> RwLockWriteGuard<'_, InFlight> {
        self.in_flight.write()
    }

    pub(crate) fn record(&self) -> Option<CollectionRecord> {
        self.in_flight().record()
    }

    /// Retires what can be, unless that means waiting longer than `patience`: every reader that
    /// comes meanwhile waits too. Returns what is left in flight, if it got to look.
    pub(crate) fn try_retire(
        &self,
        caches: &Caches,
        patience: Duration,
    ) -> Option<RwLockReadGuard<'_, InFlight>> {
        if self.in_flight.try_read().is_some_and(|in_flight| in_flight.is_retired()) {
            return None;
        }
        let mut in_flight = bluestore_sync::try_write_for(&self.in_flight, patience)?;
        in_flight.retire(&self.sequencer, caches);
        Some(RwLockWriteGuard::downgrade(in_flight))
    }
}
