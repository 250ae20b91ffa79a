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
use super::writer::Writer;
use crate::collection::Collection;
use crate::counters::Counter;
use crate::format::keys::Id;
use crate::txn::Queued;
use crate::{Error, ErrorKind, Result};

impl Writer<'_> {
    /// Does `ops` as the collection's next transaction. `then` runs without the writer's lock.
    pub(crate) fn queue<T>(
        &self,
        name: &str,
        ops: &[Op],
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        let (collection, size) = self.admit(name, ops)?;
        // Hidden objects would stand in the way of that.
        let removes_collection = ops.iter().any(|op| matches!(op, Op::RemoveCollection));
        let target = Target { writer: *self, name, collection: &collection };
        if removes_collection {
            let _turn = collection.lock_long_turn();
            let whole = Target { writer: self.with_steps_of(usize::MAX), ..target };
            return Ok(then(whole.queue_one(ops, size)?.0));
        }
        let removals = self.space.removals();
        loop {
            let started = removals.now();
            match target.try_queue(ops, size) {
                Ok(Attempt::Queued(queued)) => return Ok(then(queued)),
                Ok(Attempt::Long) => return target.queue_long(ops.to_vec(), size, then),
                Ok(Attempt::Held) => collection.wait_for_holds(),
                Err(error) if is_no_space(&error) && removals.any_since(started) => removals.wait(),
                Err(error) => return Err(error),
            }
        }
    }

    /// Takes `first` and all steps that follow from it. Nobody else may be using the collection.
    pub(crate) fn resume(&self, name: &str, first: Op) -> Result<()> {
        let collection = self.collections.get(name)?;
        Target { writer: *self, name, collection: &collection }.take_steps(first)
    }
}

/// A collection, and the means to write to it.
#[derive(Clone, Copy)]
struct Target<'a> {
    writer: Writer<'a>,
    name: &'a str,
    collection: &'a Arc<Collection>,
}

enum Attempt<'a> {
    Queued(Queued<'a>),
    /// It names an object that is held.
    Held,
    /// It needs steps.
    Long,
}

fn is_no_space(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NoSpace { .. })
}

impl<'a> Target<'a> {
    fn try_queue(self, ops: &[Op], size: u64) -> Result<Attempt<'a>> {
        let _lock = self.collection.lock_writer();
        if self.collection.in_flight().holds().has_any(ops.iter().flat_map(Op::names)) {
            return Ok(Attempt::Held);
        }
        let staged = self.writer.stage(self.name, self.collection, ops, size)?;
        if !staged.is_all() {
            return Ok(Attempt::Long);
        }
        self.writer.publish(self.collection, staged, ops).map(Attempt::Queued)
    }

    fn queue_long<T>(
        self,
        mut ops: Vec<Op>,
        size: u64,
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        let _turn = self.collection.lock_long_turn();
        let _removal = self.writer.space.removals().start();
        let hold = self.collection.hold(ops.iter().flat_map(Op::names).cloned());
        let (mut copies, mut cuts_are_readable) = (Vec::new(), false);
        let mut decide = || loop {
            let lock = self.collection.lock_writer();
            let mut staged = self.writer.stage(self.name, self.collection, &ops, size)?;
            if let Some(index) = staged.wanted_copy() {
                drop((staged, lock));
                self.build_copy(&mut ops[index], &mut copies)?;
                continue;
            }
            let (cuts, removals): (Vec<_>, Vec<_>) =
                staged.take_steps().into_iter().partition(|step| step.names().next().is_some());
            if !cuts.is_empty() && !cuts_are_readable {
                drop((staged, lock));
                cuts.iter().try_for_each(|cut| self.read_through(cut))?;
                cuts_are_readable = true;
                continue;
            }
            if !cuts.is_empty() {
                hold.keep_readers_out();
            }
            return Ok((self.writer.publish(self.collection, staged, &ops)?, cuts, removals));
        };
        let (queued, cuts, removals) = decide().inspect_err(|_: &Error| {
            let hidden = copies.iter().map(|&copy| Name::Upload(copy, Bytes::new()));
            hidden.for_each(|copy| self.tidy(Op::Object(copy, Change::Remove)));
        })?;

        let outcome = then(queued);
        if let Err(failure) = cuts.into_iter().try_for_each(|cut| self.take_steps(cut)) {
            // Nobody may see half of it.
            self.writer.poison(failure);
        }
        drop(hold);
        removals.into_iter().for_each(|removal| self.tidy(removal));
        Ok(outcome)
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

    /// Reads the rows that `cut` will drop. Now an error can still refuse it.
    fn read_through(self, cut: &Op) -> Result<()> {
        let Op::Object(_, Change::Step(step)) = cut else { return Ok(()) };
        let Step::Drop { shards, .. } = &**step else { return Ok(()) };
        let read = self.writer.storage.scan(shards.clone()).try_for_each(|row| row.map(drop));
        read.map_err(|error| cut.blame(error))
    }

    /// Gets rid of a hidden object. A failure costs only space.
    fn tidy(self, removal: Op) {
        if let Err(error) = self.take_steps(removal)
            && !matches!(error.kind(), ErrorKind::Engine(_) | ErrorKind::NoSuchObject)
        {
            tracing::warn!(%error, "a removed object keeps its space until the next mount");
        }
    }

    fn take_steps(mut self, first: Op) -> Result<()> {
        let mut next = Some(first);
        while let Some(step) = &next {
            match self.queue_one(std::slice::from_ref(step), 0) {
                Ok((queued, mut steps)) => {
                    // Waiting bounds what is in flight, and lets other writers in.
                    queued.commit()?;
                    self.writer.storage.counters().add(Counter::LargeObjectSteps, 1);
                    next = steps.pop();
                }
                // A full store may lack the room for this many rows.
                Err(error)
                    if is_no_space(&error)
                        && let fewer @ 1.. = self.writer.policy.step_shards / 2 =>
                {
                    self.writer = self.writer.with_steps_of(fewer);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Queues one transaction, and returns the steps that it asks for.
    fn queue_one(self, ops: &[Op], size: u64) -> Result<(Queued<'a>, Vec<Op>)> {
        let _lock = self.collection.lock_writer();
        let mut staged = self.writer.stage(self.name, self.collection, ops, size)?;
        let steps = staged.take_steps();
        Ok((self.writer.publish(self.collection, staged, ops)?, steps))
    }
}
