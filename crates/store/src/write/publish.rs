//! Takes one transaction from its operations to the engine.
//!
//! Until it is published, a failure leaves no trace. From then on only the engine can fail, and
//! that poisons the store.

use bluestore_sync::MutexGuard;

use super::op::Op;
use super::stage::Stage;
use super::staged::{Ready, Staged};
use super::step::Step;
use super::trend::trend;
use super::writer::{Queued, Writer};
use crate::Result;
use crate::collection::Claim;
use crate::shared::Shared;
use crate::space::Trend;

/// A collection whose writer's lock is held. Dropping it, published or not, lets the next writer in.
pub(super) struct Locked<'a> {
    writer: Writer<'a>,
    _lock: MutexGuard<'a, ()>,
}

impl<'a> Locked<'a> {
    pub(super) fn new(writer: Writer<'a>) -> Self {
        Self { writer, _lock: writer.collection.lock_writer() }
    }

    /// Stages `ops`, which have `size` bytes, as the next transaction.
    pub(super) fn stage(&self, ops: &[Op], size: u64) -> Result<Staged<'a>> {
        Stage::new(self.writer, &self.writer.collection.in_flight(), size)?.run(ops)
    }

    pub(super) fn stage_step(&self, step: &Step) -> Result<Staged<'a>> {
        Stage::new(self.writer, &self.writer.collection.in_flight(), 0)?.run_step(step)
    }

    /// Makes the transaction readable, and gives it its place in the sequencer.
    pub(super) fn publish(self, mut staged: Staged<'a>, only_removes: bool) -> Result<Queued<'a>> {
        let Writer { shared, collection, .. } = self.writer;
        let (version, claim) = (staged.version(), self.count_users(&mut staged)?);
        self.save_for_snapshots(&staged)?;
        let ready = staged.finish(shared.space.freelist())?;
        let trend = || match only_removes {
            true => Ok(Trend::Shrinks),
            false => trend(&ready, shared.lookup(&collection.in_flight()), || {
                shared.snapshots.releasable(collection, &ready.freed)
            }),
        };
        let _admitted = shared.space.admit_rows(&ready.work, &trend, &shared.engine)?;

        // Nothing is refused from here on.
        claim.into_iter().for_each(|claim| claim.hold_until(collection, ready.seq));
        Ok(Queued { inner: self.hand_over(ready)?, version })
    }

    /// Updates the reference counts of shared space, under a claim that must outlast the commit.
    fn count_users(&self, staged: &mut Staged<'_>) -> Result<Option<Claim<'a>>> {
        let (Writer { shared, collection, .. }, shares) = (self.writer, staged.shares());
        if shares.is_empty() {
            return Ok(None);
        }
        let claim = shared.claims.claim(shares, collection)?;
        // Another collection may have changed a share since this one's last change of it.
        collection.in_flight_mut().retire(collection.sequencer(), shared.storage.caches());
        staged.count_users(shared.lookup(&collection.in_flight())).map(|()| Some(claim))
    }

    /// Gives each snapshot the rows that `staged` will change. That is harmless if it then fails.
    fn save_for_snapshots(&self, staged: &Staged<'_>) -> Result<()> {
        let Writer { shared: shared @ Shared { snapshots, .. }, collection, .. } = self.writer;
        let watching = snapshots.watching(collection);
        if watching.is_empty() {
            return Ok(());
        }
        let (rows, in_flight) = (staged.changes().rows(), collection.in_flight());
        let lookup = shared.lookup(&in_flight);
        rows.keys().try_for_each(|key| snapshots.save(&watching, key, || lookup.row(key)))?;
        for range in rows.removed_ranges() {
            let is_wanted = || watching.iter().any(|old_rows| old_rows.concerns(&range.start));
            let mut old = lookup.scan(range.clone());
            while is_wanted()
                && let Some((key, value)) = old.next().transpose()?
            {
                snapshots.save(&watching, &key, || Ok(Some(value)))?;
            }
        }
        Ok(())
    }

    /// Gives the changes to the readers, and the work to the engine.
    fn hand_over(&self, mut ready: Ready<'_>) -> Result<crate::txn::Queued<'a>> {
        let Writer { shared, collection, policy, .. } = self.writer;
        let Shared { snapshots, storage, space, engine, .. } = shared;
        let (sequencer, caches) = (collection.sequencer(), storage.caches());
        let released = snapshots.account(collection, ready.allocated.extents(), ready.freed);
        let released_bytes = space.release(released, &mut ready.work);
        ready.allocated.keep();
        ready.work.set_haste(policy.haste);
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
        Ok(queued.map_err(|refusal| engine.poison(refusal))?)
    }
}
