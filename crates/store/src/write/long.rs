//! Cutting and removing large objects.
//!
//! As one transaction, that would take memory in proportion to the object, and keep the collection
//! locked for as long. So it is done in *steps*, each a small transaction of its own, while other
//! writers take turns with them. The user's transaction comes first, and decides all:
//!
//! | Operation | In the user's transaction | The steps drop the shards |
//! |---|---|---|
//! | remove | the extent map becomes [`Garbage`](crate::format::tree::Garbage) | in the background |
//! | truncate, zero | a [`Cut`] is recorded | before the call returns |
//!
//! A mount goes on with both, so a crash leaves all or nothing. During a cut, the objects that the
//! transaction names are *held*: their writers and readers wait.

use super::op::{Name, Op, Place};
use super::operation::Operation;
use super::policy::WritePolicy;
use super::publish::Locked;
use super::step::Step;
use super::trend::only_removes;
use super::writer::{Queued, Writer};
use crate::collection::{Against, Collected, Hold, Removed};
use crate::counters::Counter;
use crate::format::keys::Id;
use crate::format::records::Cut;
use crate::read::Lookup;
use crate::shared::Shared;
use crate::txn::Haste;
use crate::{Error, ErrorKind, Result};

impl<'a> Writer<'a> {
    pub(super) fn queue_in_steps<T>(
        mut self,
        ops: &[Op],
        size: u64,
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        // A cut gives up far more than the units that it may need for its edges.
        self.policy.keeps_to_quota &= !ops
            .iter()
            .filter(|op| !op.operation.is_modifier())
            .all(|op| matches!(op.operation, Operation::Truncate { .. } | Operation::Zero { .. }));
        let _turn = self.collection.lock_long_turn();
        let mut removal = self.shared.space.removals().prepare();
        let hold = self.collection.hold(ops.iter().flat_map(Op::names).cloned());
        let (queued, cuts) = self.decide(&hold, ops, size)?;
        removal.begin();
        let outcome = then(queued);
        if let Err(failure) = cuts.into_iter().try_for_each(|cut| self.take_steps(cut)) {
            // Nobody may see half of it.
            drop(self.shared.engine.poison(failure));
        }
        Ok(outcome)
    }

    /// Queues `ops`, and returns the first step of each of its cuts.
    fn decide(self, hold: &Hold<'_>, ops: &[Op], size: u64) -> Result<(Queued<'a>, Vec<Step>)> {
        let cuts = Locked::new(self).stage(ops, size)?.steps;
        // Now an error can still refuse them.
        cuts.iter().try_for_each(|step| match step {
            Step::Cut(cut) => self.check_readable(cut).map_err(|error| cut.blame(error)),
            Step::Collect(_) => Ok(()),
        })?;
        let locked = Locked::new(self);
        let mut ready = locked.stage(ops, size)?;
        let cuts = std::mem::take(&mut ready.steps);
        hold.keep_out(Against::Readers);
        Ok((locked.publish(ready, only_removes(ops))?, cuts))
    }

    /// Fails if a row cannot be read that the steps of `cut` will drop. Its object is held.
    fn check_readable(self, cut: &Cut) -> Result<()> {
        let (key, mut rest) = (Name::listed(&cut.name).key(cut.collection), cut.shards.clone());
        let mut read_some = |lookup: Lookup<'_>| -> Result<bool> {
            let Some(onode) = lookup.onode(&key)? else { return Ok(false) };
            let mut leaves = lookup.leaves(&onode, &rest).take(self.policy.step_shards);
            let last = leaves.try_fold(None, |_, leaf| leaf.map(|leaf| Some(leaf.place)))?;
            Ok(last.map(|last| rest.start = last.range().end).is_some())
        };
        while read_some(self.shared.lookup(&self.collection.in_flight()))? {}
        Ok(())
    }

    /// Gets rid of a hidden object, and says whether it did. A failure costs only space.
    pub(crate) fn remove_hidden(self, id: Id) -> bool {
        let remove = Operation::Remove { name: Default::default() };
        let ops = [Op::at([Place::hidden(id), Place::default()], remove)];
        let removed = self.queue(&ops, 0, |queued| queued.inner.commit());
        removed.and_then(|committed| Ok(committed?)).inspect_err(warn_of_leftover).is_ok()
    }

    /// Takes `first` and all steps that follow from it. Nobody else may be using its object.
    pub(crate) fn take_steps(self, first: Step) -> Result<()> {
        let mut next = Some(first);
        while let Some(step) = next {
            next = self.take_step(&step)?;
        }
        Ok(())
    }

    /// Returns the one that it asks for.
    fn take_step(mut self, step: &Step) -> Result<Option<Step>> {
        self.policy = WritePolicy { haste: Haste::Eager, keeps_to_quota: false, ..self.policy };
        loop {
            let locked = Locked::new(self);
            let queued = locked.stage_step(step).and_then(|mut ready| {
                let following = ready.steps.pop();
                Ok((locked.publish(ready, true)?, following))
            });
            match queued {
                Ok((queued, following)) => {
                    // Waiting bounds what is in flight, and lets other writers in.
                    queued.inner.commit()?;
                    self.shared.storage.counters().add(Counter::LargeObjectSteps, 1);
                    return Ok(following);
                }
                // A full store may lack the room for this many rows.
                Err(error)
                    if matches!(error.kind(), ErrorKind::NoSpace { .. })
                        && self.policy.step_shards > 1 =>
                {
                    self.policy.step_shards /= 2;
                }
                Err(error) => return Err(error),
            }
        }
    }
}

/// The caller of each of these holds no lock.
impl Shared {
    /// Frees some of the oldest garbage, and says whether there was any.
    pub(crate) fn collect_some(&self, policy: WritePolicy) -> bool {
        self.garbage.step(|removed| self.collect(policy, removed))
    }

    /// The same, unless snapshots would expire for having to keep what it removes.
    pub(crate) fn collect_gently(&self, policy: WritePolicy) -> bool {
        !self.snapshots.are_crowded() && self.collect_some(policy)
    }

    /// Frees all garbage that there is now.
    pub(crate) fn collect_all(&self, policy: WritePolicy) {
        self.garbage.finish(|| self.collect_some(policy));
    }

    fn collect(&self, policy: WritePolicy, (id, collection): Removed) -> Collected {
        let writer = Writer { shared: self, name: "", collection: &collection, policy };
        match writer.take_step(&Step::Collect(id)).inspect_err(warn_of_leftover) {
            Ok(Some(_)) => Collected::Some,
            _ => Collected::All,
        }
    }
}

fn warn_of_leftover(error: &Error) {
    use ErrorKind::{Engine, NoSuchCollection, NoSuchObject};

    if !matches!(error.kind(), Engine(_) | NoSuchObject | NoSuchCollection) {
        tracing::warn!(%error, "a removed object keeps its space until the next mount");
    }
}
