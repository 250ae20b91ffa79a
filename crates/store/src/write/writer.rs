//! Takes a transaction from its operations to the engine.
//!
//! Until it is published, a failure leaves no trace. From then on only the engine can fail, and
//! that poisons the store.

use std::sync::Arc;

use super::op::{self, Change, Op, Step};
use super::policy::WritePolicy;
use super::stage::Stage;
use super::staged::{Ready, Staged};
use crate::Result;
use crate::collection::{Claims, Collection, Collections};
use crate::ids::Ids;
use crate::read::{Lookup, Storage};
use crate::space::{Reservation, Space, Trend};
use crate::txn::{Engine, Queued};

/// The parts of the store that a write uses.
#[derive(Clone, Copy)]
pub(crate) struct Writer<'a> {
    pub(crate) collections: &'a Collections,
    pub(crate) claims: &'a Claims,
    pub(crate) storage: &'a Storage,
    pub(crate) space: &'a Space,
    pub(crate) ids: &'a Ids,
    pub(crate) engine: &'a Engine,
    pub(crate) policy: WritePolicy,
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

    pub(crate) fn alone(mut self, is_alone: bool) -> Self {
        self.policy.is_alone = is_alone;
        self
    }

    pub(super) fn with_steps_of(mut self, shards: usize) -> Self {
        self.policy.step_shards = shards;
        self
    }

    pub(super) fn poison(&self, failure: crate::Error) {
        drop(self.engine.poison(failure));
    }

    /// The caller holds the writer's lock from before this until after [`publish`](Self::publish).
    pub(super) fn stage(
        &self,
        name: &str,
        collection: &Collection,
        ops: &[Op],
        size: u64,
    ) -> Result<Staged<'a>> {
        self.engine.check()?;
        let in_flight = collection.in_flight();
        let seq = collection.sequencer().submitted().next();
        let reservation = Reservation::new(self.space, self.engine, self.storage.counters());
        let staged = Staged::new(seq, in_flight.record(), reservation);
        let below = Lookup::new(self.storage, self.space.layout(), &in_flight);
        Stage::new(below, self.ids, self.policy, staged, size).run(name, ops)
    }

    /// Makes the transaction readable, and gives it its place in the sequencer.
    pub(super) fn publish<'c>(
        &self,
        collection: &'c Arc<Collection>,
        mut staged: Staged<'a>,
        ops: &[Op],
    ) -> Result<Queued<'c>> {
        let (sequencer, caches) = (collection.sequencer(), self.storage.caches());
        let (shares, mut claim) = (staged.shares(), None);
        if !shares.is_empty() {
            claim = Some(self.claims.claim(shares, collection)?);
            // Another collection may have changed a share since this one's last change of it.
            collection.in_flight_mut().retire(sequencer, caches);
            let in_flight = collection.in_flight();
            staged.count_users(Lookup::new(self.storage, self.space.layout(), &in_flight))?;
        }
        let mut ready = staged.finish(self.space.freelist())?;
        if self.policy.is_alone {
            ready.work.gather();
        }
        let _admitted = self.space.admit_rows(&ready.work, trend(ops, &ready), self.engine)?;

        // Nothing fails from here on.
        ready.allocated.keep();
        claim.into_iter().for_each(|claim| claim.hold_until(collection, ready.seq));
        let queued = self.space.releasing(ready.released_bytes, || {
            let mut in_flight = collection.in_flight_mut();
            in_flight.retire(sequencer, caches);
            in_flight.publish(ready.seq, ready.record, ready.changes);
            self.space.add_usage(ready.usage);
            caches.names().count_objects(ready.usage.objects);
            drop(in_flight);
            sequencer.queue(ready.work)
        });
        // What is published cannot be taken back, so nothing must be read any more.
        Ok(queued.map_err(|refusal| self.engine.poison(refusal))?)
    }
}

fn trend(ops: &[Op], ready: &Ready<'_>) -> Trend {
    use Change::{Clear, OmapRemoveRange, Remove, Truncate, Unset, Zero};
    let removes = |op: &Op| match op {
        Op::Object(_, Change::Step(step)) => matches!(**step, Step::Drop { .. }),
        Op::Object(_, change) => matches!(
            change,
            Remove
                | Truncate { .. }
                | Zero { .. }
                | Unset { .. }
                | Clear { .. }
                | OmapRemoveRange { .. }
        ),
        _ => matches!(op, Op::RemoveCollection),
    };
    // Zeroing can create an object, and truncating can move data into an onode.
    let pays_its_way = ready.onode_bytes <= ready.released_bytes;
    if pays_its_way && ops.iter().all(removes) { Trend::Shrinks } else { Trend::Grows }
}
