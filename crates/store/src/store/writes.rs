//! The calls that change objects and collections.

use super::Store;
use super::commit::Commit;
use crate::txn::Queued;
use crate::upkeep::split::{Afterwards, Mover};
use crate::write::{Op, Transaction, Writer};
use crate::{ErrorKind, Result};

impl Store {
    /// Applies a transaction, and starts to make it durable. Its changes can be read on return.
    /// An error means that nothing changed.
    ///
    /// A collection's transactions commit in the order of their submission. This blocks while too
    /// much is in flight, for reads that the operations need, and through all
    /// [steps](crate::Options::step_size) of a change to a large object.
    pub fn submit(&self, collection: &str, transaction: &Transaction) -> Result<Commit> {
        self.submit_ops(collection, transaction.ops())
    }

    pub(super) fn submit_ops(&self, collection: &str, ops: &[Op]) -> Result<Commit> {
        self.company.pass();
        self.queue(self.writer(), collection, ops, |queued| Commit::new(queued.start()))
    }

    /// Submits a transaction and waits until it is durable. For a lone writer this is faster than
    /// the two steps, since the calling thread does the commit.
    pub fn commit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        let visit = self.company.visit();
        let writer = self.writer().alone(visit.is_alone());
        Ok(self.queue(writer, collection, transaction.ops(), |queued| queued.commit())??)
    }

    fn queue<T>(
        &self,
        writer: Writer<'_>,
        name: &str,
        ops: &[Op],
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        self.check_writable()?;
        writer.queue(name, ops, then).map_err(|error| error.in_collection(name))
    }

    pub(super) fn writer(&self) -> Writer<'_> {
        let Self { collections, claims, storage, space, ids, engine, policy, .. } = self;
        Writer { collections, claims, storage, space, ids, engine, policy: *policy }
    }

    /// Waits until every transaction submitted so far is durable and wholly done: deferred writes
    /// are in place, and freed space is back.
    pub fn drain(&self) -> Result<()> {
        self.space.removals().wait();
        Ok(self.engine.drain()?)
    }

    /// Moves the objects whose names `moves` accepts from `source` to `target`, atomically, and
    /// waits until that is durable. A missing target is created with the source's settings. Fails
    /// if the target has an object of the same name, or if the names and onodes that move come to
    /// more than one [transaction](crate::Limit::Transaction). `moves` must not write to the store.
    pub fn split_collection(
        &self,
        source: &str,
        target: &str,
        moves: impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        self.check_writable()?;
        let moved = self.mover().move_objects(source, target, moves, Afterwards::KeepSource);
        moved.map_err(|error| error.during("split_collection").in_collection(source))
    }

    /// Like a [split](Self::split_collection) that moves every object, and removes `source`.
    pub fn merge_collection(&self, source: &str, target: &str) -> Result<()> {
        self.check_writable()?;
        let moved = self.mover().move_objects(source, target, |_| true, Afterwards::RemoveSource);
        moved.map_err(|error| error.during("merge_collection").in_collection(source))
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        if self.read_only { Err(ErrorKind::ReadOnly.into()) } else { Ok(()) }
    }

    fn mover(&self) -> Mover<'_> {
        let Self { collections, storage, space, ids, engine, .. } = self;
        Mover { collections, storage, space, ids, engine }
    }
}
