//! Takes one transaction from its operations to the engine.
//!
//! Until it is published, a failure leaves no trace. From then on only the engine can fail, and
//! that poisons the store.

use std::sync::Arc;

use bluestore_sync::MutexGuard;

use super::company::Caller;
use super::op::{self, Op};
use super::policy::WritePolicy;
use super::stage::{Context, Stage};
use super::staged::Staged;
use super::trend::trend;
use crate::collection::{Claims, Collection, Collections, Snapshots};
use crate::ids::Ids;
use crate::read::{Lookup, Storage};
use crate::space::{Reservation, Space};
use crate::txn::{self, Engine};
use crate::{Result, Version};

/// The parts of the store that a write uses.
#[derive(Clone, Copy)]
pub(crate) struct Writer<'a> {
    pub(crate) collections: &'a Collections,
    pub(crate) claims: &'a Claims,
    pub(crate) snapshots: &'a Snapshots,
    pub(crate) storage: &'a Storage,
    pub(crate) space: &'a Space,
    pub(crate) ids: &'a Ids,
    pub(crate) engine: &'a Engine,
    pub(crate) policy: WritePolicy,
    pub(crate) caller: Caller,
    /// Whether the commit may wait for another's.
    pub(crate) is_lazy: bool,
}

/// A transaction that is readable, and has its place in the sequencer.
pub(crate) struct Queued<'a> {
    pub(crate) inner: txn::Queued<'a>,
    /// What it gave the objects that it changed.
    pub(crate) version: Option<Version>,
}

/// A collection whose writer's lock is held. Dropping it, published or not, lets the next writer in.
pub(super) struct Locked<'a, 'c> {
    writer: Writer<'a>,
    collection: &'c Arc<Collection>,
    _lock: MutexGuard<'c, ()>,
}

impl<'a> Writer<'a> {
    /// Checks what the operations alone decide. Returns their collection, and their size.
    pub(super) fn admit(&self, name: &str, ops: &[Op]) -> Result<(Arc<Collection>, u64)> {
        let size = op::measure(ops)?;
        let collection = match ops.first() {
            Some(Op::CreateCollection) => self.collections.get_or_add(name, self.engine),
            Some(op) => self.collections.get(name).map_err(|error| op.blame(error)),
            None => self.collections.get(name),
        }?;
        Ok((collection, size))
    }

    pub(super) fn with_steps_of(mut self, shards: usize) -> Self {
        self.policy.step_shards = shards;
        self
    }

    pub(super) fn lock<'c>(&self, collection: &'c Arc<Collection>) -> Locked<'a, 'c> {
        Locked { writer: *self, collection, _lock: collection.lock_writer() }
    }

    /// Submits work that changes nothing for the collection's readers.
    pub(crate) fn submit_bare(
        &self,
        collection: &Collection,
        work: txn::Transaction,
    ) -> Result<txn::Commit> {
        // It takes a number, which a transaction being staged counts on.
        let _lock = collection.lock_writer();
        Ok(collection.sequencer().submit(work)?)
    }
}

impl<'a, 'c> Locked<'a, 'c> {
    pub(super) fn holds_any_of(&self, ops: &[Op]) -> bool {
        self.collection.in_flight().holds().has_any(ops.iter().flat_map(Op::names))
    }

    pub(super) fn stage(&self, name: &str, ops: &[Op], size: u64) -> Result<Staged<'a>> {
        let Writer { snapshots, storage, space, ids, engine, policy, caller, .. } = self.writer;
        engine.check()?;
        let (collection, in_flight) = (self.collection, self.collection.in_flight());
        let seq = collection.sequencer().submitted().next();
        let reservation = Reservation::new(space, engine, storage.counters());
        let staged = Staged::new(seq, in_flight.record(), reservation);
        let below = Lookup::new(storage, space.layout(), &in_flight);
        let context = Context { collection, snapshots, caller };
        Stage::new(below, ids, policy, context, staged, size).run(name, ops)
    }

    /// Makes the transaction readable, and gives it its place in the sequencer.
    pub(super) fn publish(self, mut staged: Staged<'a>, ops: &[Op]) -> Result<Queued<'c>> {
        let Writer { claims, snapshots, storage, space, engine, .. } = self.writer;
        let collection = self.collection;
        let (sequencer, caches) = (collection.sequencer(), storage.caches());
        let version = staged.version();
        let (shares, mut claim) = (staged.shares(), None);
        if !shares.is_empty() {
            claim = Some(claims.claim(shares, collection)?);
            // Another collection may have changed a share since this one's last change of it.
            collection.in_flight_mut().retire(sequencer, caches);
            let in_flight = collection.in_flight();
            staged.count_users(Lookup::new(storage, space.layout(), &in_flight))?;
        }
        self.save_for_snapshots(&staged)?;
        let mut ready = staged.finish(space.freelist())?;
        let trend = || {
            let in_flight = collection.in_flight();
            let below = Lookup::new(storage, space.layout(), &in_flight);
            trend(ops, &ready, below, || snapshots.releasable(collection, &ready.freed))
        };
        let _admitted = space.admit_rows(&ready.work, &trend, engine)?;

        // Nothing fails from here on.
        let allocated = ready.allocated.extents();
        let released = snapshots.account(collection, allocated, ready.freed);
        let released_bytes = space.release(released, &mut ready.work);
        ready.allocated.keep();
        if self.writer.is_lazy {
            ready.work.set_lazy();
        }
        claim.into_iter().for_each(|claim| claim.hold_until(collection, ready.seq));
        let queued = space.releasing(released_bytes, || {
            let mut in_flight = collection.in_flight_mut();
            in_flight.retire(sequencer, caches);
            in_flight.publish(ready.seq, ready.record, ready.changes);
            space.add_usage(ready.usage);
            caches.names().count_objects(ready.usage.objects);
            drop(in_flight);
            sequencer.queue(ready.work)
        });
        // What is published cannot be taken back, so nothing must be read any more.
        Ok(Queued { inner: queued.map_err(|refusal| engine.poison(refusal))?, version })
    }

    /// Gives each snapshot the rows that `staged` will change. That is harmless if it then fails.
    fn save_for_snapshots(&self, staged: &Staged<'_>) -> Result<()> {
        let Writer { snapshots, storage, space, .. } = self.writer;
        let watching = snapshots.watching(self.collection);
        if watching.is_empty() {
            return Ok(());
        }
        let (rows, in_flight) = (staged.changes().rows(), self.collection.in_flight());
        let lookup = Lookup::new(storage, space.layout(), &in_flight);
        rows.keys().try_for_each(|key| snapshots.save(&watching, key, || lookup.row(key)))?;
        for range in rows.removed_ranges() {
            let is_wanted = || watching.iter().any(|past| past.concerns(&range.start));
            let mut old = lookup.scan(range.clone());
            while is_wanted()
                && let Some((key, value)) = old.next().transpose()?
            {
                snapshots.save(&watching, &key, || Ok(Some(value)))?;
            }
        }
        Ok(())
    }
}
