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
use crate::collection::{Turn, is_contended};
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
    pub(super) fn stage(&self, ops: &[Op], size: u64) -> Result<Ready<'a>> {
        self.prepare(size, |stage| stage.run(ops))
    }

    pub(super) fn stage_step(&self, step: &Step) -> Result<Ready<'a>> {
        self.prepare(0, |stage| stage.run_step(step))
    }

    pub(super) fn prepare(
        &self,
        size: u64,
        run: impl Fn(Stage<'a, '_>) -> Result<Staged<'a>>,
    ) -> Result<Ready<'a>> {
        let Writer { shared, collection, .. } = self.writer;
        let attempt = |turn| {
            let claim = shared.claims.start(collection, turn);
            let staged = run(Stage::new(self.writer, claim, &collection.in_flight(), size)?)?;
            staged.finish(shared.space.freelist())
        };
        match attempt(Turn::Together) {
            Err(error) if is_contended(&error) => attempt(Turn::Alone),
            outcome => outcome,
        }
    }

    /// Makes the transaction readable, and gives it its place in the sequencer.
    pub(super) fn publish(self, ready: Ready<'a>, only_removes: bool) -> Result<Queued<'a>> {
        let Writer { shared, collection, policy, .. } = self.writer;
        if let Some(record) = ready.record.filter(|_| policy.keeps_to_quota) {
            shared.footprints.check_quota(record, &ready.charges, ready.newly_counted)?;
        }
        self.save_for_snapshots(&ready)?;
        let trend = || match only_removes {
            true => Ok(Trend::Shrinks),
            false => trend(&ready, shared.lookup(&collection.in_flight()), || {
                shared.snapshots.releasable(collection, &ready.freed)
            }),
        };
        let _admitted = shared.space.admit_rows(&ready.work, &trend, &shared.engine)?;

        // Nothing is refused from here on.
        Ok(Queued { version: ready.version, inner: self.hand_over(ready)? })
    }

    /// Gives each snapshot the rows that `ready` will change. That is harmless if it then fails.
    fn save_for_snapshots(&self, ready: &Ready<'_>) -> Result<()> {
        let Writer { shared: shared @ Shared { snapshots, .. }, collection, .. } = self.writer;
        let (watching, all) = (snapshots.watching(collection), snapshots.all());
        if all.is_empty() {
            return Ok(());
        }
        let (rows, in_flight) = (ready.changes.rows(), collection.in_flight());
        let lookup = shared.lookup(&in_flight);
        rows.keys().try_for_each(|key| snapshots.save(&watching, key, || lookup.row(key)))?;
        for key in &ready.retired_rows {
            snapshots.save(&all, key, || lookup.row(key))?;
        }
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
        shared.footprints.apply(&ready.charges);
        ready.claim.hold_until(ready.seq);
        ready.garbage.into_iter().for_each(|id| shared.garbage.push((id, collection.clone())));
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
