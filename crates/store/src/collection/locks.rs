//! One collection: its sequencer, and its locks.
//!
//! They are taken in the order of the fields. The writer's lock makes transactions reach the
//! sequencer in the order in which they were published.

use std::time::Duration;

use bluestore_sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use bytes::Bytes;

use super::holds::{Against, Holds};
use super::in_flight::InFlight;
use crate::Result;
use crate::cache::Caches;
use crate::format::records::CollectionRecord;
use crate::txn::{self, OpSequencer};

/// It outlives the removal of the collection, so that if the name is used again, the new
/// collection's transactions follow the old one's on the same sequencer.
pub(crate) struct Collection {
    sequencer: OpSequencer,
    long_turn: Mutex<()>,
    /// Shut while objects are held.
    gate: RwLock<()>,
    writer: Mutex<()>,
    in_flight: RwLock<InFlight>,
}

impl Collection {
    pub(crate) fn new(sequencer: OpSequencer) -> Self {
        let (long_turn, gate, writer, in_flight) = Default::default();
        Self { sequencer, long_turn, gate, writer, in_flight }
    }

    pub(crate) fn sequencer(&self) -> &OpSequencer {
        &self.sequencer
    }

    /// Held through all steps of a long transaction, and by whoever must not come between them.
    pub(crate) fn lock_long_turn(&self) -> MutexGuard<'_, ()> {
        self.long_turn.lock()
    }

    /// Keeps other writers from these objects. The caller has the long turn.
    pub(crate) fn hold(&self, names: impl Iterator<Item = Bytes>) -> Hold<'_> {
        let (_gate, _writer) = (self.gate.write(), self.lock_writer());
        *self.in_flight_mut().holds_mut() = Holds::of(names);
        Hold { collection: self, _gate }
    }

    /// Waits until the objects that are held now are let go of. The caller has no lock.
    pub(crate) fn wait_for_holds(&self) {
        drop(self.gate.read());
    }

    /// Held from the start of staging until the transaction has its place in the sequencer.
    pub(crate) fn lock_writer(&self) -> MutexGuard<'_, ()> {
        self.writer.lock()
    }

    /// Submits work that changes nothing for the readers.
    pub(crate) fn submit_bare(&self, work: txn::Transaction) -> Result<txn::Commit> {
        // It takes a number, which a transaction being staged counts on.
        let _lock = self.lock_writer();
        Ok(self.sequencer.submit(work)?)
    }

    /// Readers and staging share this lock.
    pub(crate) fn in_flight(&self) -> RwLockReadGuard<'_, InFlight> {
        self.in_flight.read()
    }

    /// The same, unless that means waiting.
    pub(crate) fn try_in_flight(&self) -> Option<RwLockReadGuard<'_, InFlight>> {
        self.in_flight.try_read()
    }

    /// The same, once no hold is in the way.
    pub(crate) fn in_flight_unless(
        &self,
        is_in_the_way: impl Fn(&Holds) -> bool,
    ) -> RwLockReadGuard<'_, InFlight> {
        loop {
            let in_flight = self.in_flight();
            if !is_in_the_way(in_flight.holds()) {
                return in_flight;
            }
            drop(in_flight);
            self.wait_for_holds();
        }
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
        if self.try_in_flight().is_some_and(|in_flight| in_flight.is_retired()) {
            return None;
        }
        let mut in_flight = bluestore_sync::try_write_for(&self.in_flight, patience)?;
        in_flight.retire(&self.sequencer, caches);
        Some(RwLockWriteGuard::downgrade(in_flight))
    }
}

/// Dropping it lets go of the held objects.
pub(crate) struct Hold<'a> {
    collection: &'a Collection,
    _gate: RwLockWriteGuard<'a, ()>,
}

impl Hold<'_> {
    pub(crate) fn keep_out(&self, against: Against) {
        self.collection.in_flight_mut().holds_mut().keep_out(against);
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        *self.collection.in_flight_mut().holds_mut() = Holds::default();
    }
}
