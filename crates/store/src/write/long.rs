//! Transactions that remove, clone or cut a large object.
//!
//! As one transaction, that would take memory in proportion to the object, and keep the collection
//! locked for as long. So it is done in *steps*, each a small transaction of its own, while other
//! writers take turns with them. One of these transactions is the user's, and decides all:
//!
//! | Operation | Steps before it | In it | Steps after it |
//! |---|---|---|---|
//! | clone | build a hidden copy | the copy gets its name | |
//! | remove | | the object is hidden | drop its shards |
//! | truncate, zero | | a [`Cut`](crate::format::records::Cut) is recorded | drop the shards |
//!
//! A mount removes hidden objects and finishes recorded cuts, so a crash leaves all or nothing.
//! Meanwhile the objects that the transaction names are *held*: their writers wait, and during a
//! cut their readers too.

use super::op::{Name, Op};
use super::publish::Locked;
use super::step::{RemainingSteps, Step, Work};
use super::trend::only_removes;
use super::writer::{Queued, Writer};
use crate::collection::{Against, Hold};
use crate::counters::Counter;
use crate::format::keys::Id;
use crate::txn::Haste;
use crate::{Error, ErrorKind, Result};

impl<'a> Writer<'a> {
    pub(super) fn queue_in_steps<T>(
        self,
        ops: &[Op],
        size: u64,
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        let _turn = self.collection.lock_long_turn();
        let _removal = self.shared.space.removals().start();
        let hold = self.collection.hold(ops.iter().flat_map(Op::names).cloned());
        let (queued, RemainingSteps { cuts, steps: removals, .. }) =
            self.decide(&hold, ops, size)?;
        let outcome = then(queued);
        if let Err(failure) = cuts.into_iter().try_for_each(|cut| self.take_steps(cut)) {
            // Nobody may see half of it.
            drop(self.shared.engine.poison(failure));
        }
        drop(hold);
        let removed = removals.into_iter().map(|removal| self.take_steps(removal));
        removed.filter_map(Result::err).for_each(|error| warn_of_leftover(&error));
        Ok(outcome)
    }

    /// Takes the steps that come before `ops`, and queues it. Returns what must come after.
    pub(super) fn decide(
        self,
        hold: &Hold<'_>,
        ops: &[Op],
        size: u64,
    ) -> Result<(Queued<'a>, RemainingSteps)> {
        let (mut ops, mut copies, mut cuts_are_readable) = (ops.to_vec(), Vec::new(), false);
        let mut attempts = || loop {
            let locked = Locked::new(self);
            let mut staged = locked.stage(&ops, size)?;
            let remaining = std::mem::take(staged.remaining_mut());
            if let Some(clone) = remaining.wanted_copy.map(|index| &mut ops[index]) {
                drop((staged, locked));
                let copy = *clone.copy.insert(*copies.push_mut(self.shared.ids.next()?));
                let source = clone.objects()[0].expect("a clone has a source");
                self.take_steps(Step::new(source, Work::Clone { copy, from: 0 }))?;
            } else if !remaining.cuts.is_empty() && !cuts_are_readable {
                drop((staged, locked));
                // Now an error can still refuse the cut.
                remaining
                    .cuts
                    .iter()
                    .try_for_each(|cut| cut.check_readable(&self.shared.storage))?;
                cuts_are_readable = true;
            } else {
                if !remaining.cuts.is_empty() {
                    hold.keep_out(Against::Readers);
                }
                return Ok((locked.publish(staged, only_removes(&ops))?, remaining));
            }
        };
        attempts()
            .inspect_err(|_: &Error| copies.iter().for_each(|&copy| _ = self.remove_hidden(copy)))
    }

    /// Gets rid of a hidden object, and says whether it did. A failure costs only space.
    pub(crate) fn remove_hidden(self, id: Id) -> bool {
        let removal = Step::new(Name::hidden(id, &[]), Work::Remove);
        self.take_steps(removal).inspect_err(warn_of_leftover).is_ok()
    }

    /// Takes `first` and all steps that follow from it. Nobody else may be using its object.
    pub(crate) fn take_steps(mut self, first: Step) -> Result<()> {
        // Each step is waited for.
        self.policy.haste = Haste::Eager;
        let mut next = Some(first);
        while let Some(step) = &next {
            match self.queue_step(step) {
                Ok((queued, following)) => {
                    // Waiting bounds what is in flight, and lets other writers in.
                    queued.inner.commit()?;
                    self.shared.storage.counters().add(Counter::LargeObjectSteps, 1);
                    next = following;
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
        Ok(())
    }

    /// Queues one step, and returns the one that it asks for.
    fn queue_step(self, step: &Step) -> Result<(Queued<'a>, Option<Step>)> {
        let locked = Locked::new(self);
        let mut staged = locked.stage_step(step)?;
        let following = staged.remaining_mut().steps.pop();
        Ok((locked.publish(staged, step.only_removes())?, following))
    }
}

fn warn_of_leftover(error: &Error) {
    use ErrorKind::{Engine, NoSuchCollection, NoSuchObject};

    if !matches!(error.kind(), Engine(_) | NoSuchObject | NoSuchCollection) {
        tracing::warn!(%error, "a hidden object keeps its space until the next mount");
    }
}
