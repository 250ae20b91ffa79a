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

use std::sync::Arc;

use bytes::Bytes;

use super::op::{Change, Name, Op, Step};
use super::sequel::Sequel;
use super::writer::{Queued, Writer};
use crate::collection::{Against, Collection, Hold};
use crate::counters::Counter;
use crate::format::keys::Id;
use crate::{Error, ErrorKind, Result};

impl Writer<'_> {
    /// Takes `first` and all steps that follow from it. Nobody else may be using its object.
    pub(crate) fn resume(&self, name: &str, first: Op) -> Result<()> {
        let collection = self.collections.get(name)?;
        Target::new(*self, name, &collection).take_steps(first)
    }

    /// Gets rid of a hidden object, and says whether it did. A failure costs only space.
    pub(crate) fn tidy(&self, name: &str, hidden: Id) -> bool {
        let removal = Op::Object(Name::Upload(hidden, Bytes::new()), Change::Remove);
        self.resume(name, removal).inspect_err(warn_of_leftover).is_ok()
    }
}

fn warn_of_leftover(error: &Error) {
    use ErrorKind::{Engine, NoSuchCollection, NoSuchObject};
    if !matches!(error.kind(), Engine(_) | NoSuchObject | NoSuchCollection) {
        tracing::warn!(%error, "a hidden object keeps its space until the next mount");
    }
}

/// A collection, and the means to write to it.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    writer: Writer<'a>,
    name: &'a str,
    collection: &'a Arc<Collection>,
}

impl<'a> Target<'a> {
    pub(super) fn new(writer: Writer<'a>, name: &'a str, collection: &'a Arc<Collection>) -> Self {
        Self { writer, name, collection }
    }

    pub(super) fn queue<T>(
        self,
        ops: &[Op],
        size: u64,
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        let _turn = self.collection.lock_long_turn();
        let _removal = self.writer.space.removals().start();
        let hold = self.collection.hold(ops.iter().flat_map(Op::names).cloned());
        let (queued, Sequel { cuts, steps: removals, .. }) = self.decide(&hold, ops, size)?;

        let outcome = then(queued);
        if let Err(failure) = cuts.into_iter().try_for_each(|cut| self.take_steps(cut.first_step()))
        {
            // Nobody may see half of it.
            drop(self.writer.engine.poison(failure));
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
    ) -> Result<(Queued<'a>, Sequel)> {
        let (mut ops, mut copies, mut cuts_are_readable) = (ops.to_vec(), Vec::new(), false);
        let mut attempts = || loop {
            let locked = self.writer.lock(self.collection);
            let mut staged = locked.stage(self.name, &ops, size)?;
            let sequel = std::mem::take(staged.sequel_mut());
            if let Some(index) = sequel.wanted_copy {
                drop((staged, locked));
                self.build_copy(&mut ops[index], &mut copies)?;
            } else if !sequel.cuts.is_empty() && !cuts_are_readable {
                drop((staged, locked));
                // Now an error can still refuse the cut.
                sequel.cuts.iter().try_for_each(|cut| cut.read_through(self.writer.storage))?;
                cuts_are_readable = true;
            } else {
                if !sequel.cuts.is_empty() {
                    hold.keep_out(Against::Readers);
                }
                return Ok((locked.publish(staged, &ops)?, sequel));
            }
        };
        attempts().inspect_err(|_: &Error| {
            copies.iter().for_each(|&copy| _ = self.writer.tidy(self.name, copy));
        })
    }

    /// Builds the hidden copy for the clone `op`, and tells `op` of it.
    fn build_copy(self, op: &mut Op, copies: &mut Vec<Id>) -> Result<()> {
        let Op::Object(source, Change::CloneTo { copy, .. }) = op else {
            unreachable!("only a clone wants a copy")
        };
        let id = *copies.push_mut(self.writer.ids.next()?);
        *copy = Some(id);
        self.take_steps(Op::step(source.clone(), Step::Clone { copy: id, from: 0 }))
    }

    fn take_steps(mut self, first: Op) -> Result<()> {
        // Each step is waited for.
        self.writer.is_lazy = false;
        let mut next = Some(first);
        while let Some(step) = &next {
            match self.queue_step(step) {
                Ok((queued, following)) => {
                    // Waiting bounds what is in flight, and lets other writers in.
                    queued.inner.commit()?;
                    self.writer.storage.counters().add(Counter::LargeObjectSteps, 1);
                    next = following;
                }
                // A full store may lack the room for this many rows.
                Err(error)
                    if matches!(error.kind(), ErrorKind::NoSpace { .. })
                        && let fewer @ 1.. = self.writer.policy.step_shards / 2 =>
                {
                    self.writer = self.writer.with_steps_of(fewer);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Queues one step, and returns the one that it asks for.
    fn queue_step(self, step: &Op) -> Result<(Queued<'a>, Option<Op>)> {
        let (locked, ops) = (self.writer.lock(self.collection), std::slice::from_ref(step));
        let mut staged = locked.stage(self.name, ops, 0)?;
        let following = staged.sequel_mut().steps.pop();
        Ok((locked.publish(staged, ops)?, following))
    }
}
