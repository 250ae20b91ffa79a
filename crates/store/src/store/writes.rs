//! The calls that change objects and collections.

use super::Store;
use super::commit::Commit;
use crate::txn::Haste;
use crate::write::{self, Afterwards, Op, Queued, Transaction, Turn, WritePolicy};
use crate::{ErrorKind, Result, txn};

impl Store {
    /// Applies a transaction, and starts to make it durable. Its changes can be read on return.
    /// An error means that nothing changed.
    ///
    /// A collection's transactions commit in the order of their submission. This blocks while too
    /// much is in flight, for reads that the operations need, now and then to fill a sparse file's hole,
    /// and through all
    /// [steps](crate::Options::step_size) of a large truncation or zeroing.
    pub fn submit(&self, collection: &str, transaction: &Transaction) -> Result<Commit> {
        self.queue(self.policy, collection, transaction.ops(), Commit::start)
    }

    /// Like [`submit`](Self::submit), for a change that is in no hurry to be durable, such as one
    /// that a log can repeat. Once its data is written, it shares the flush of the next commit to
    /// any collection. If none comes, it gets its own after
    /// [`max_delay`](crate::txn::Options::max_delay).
    ///
    /// Only its [`Commit`], a later commit to the same collection or a [`drain`](Self::drain) proves
    /// it durable. A commit to another collection can overtake it.
    ///
    /// ```
    /// # use bluestore::{MkfsOptions, Options, Store, Transaction};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// let lazy = store.submit_lazily("c", Transaction::new().create_collection().touch("a"))?;
    /// assert!(store.exists("c", "a")?);
    /// store.commit("c", &Transaction::new())?;
    /// assert!(lazy.outcome().is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn submit_lazily(&self, collection: &str, transaction: &Transaction) -> Result<Commit> {
        let policy = WritePolicy { haste: Haste::Lazy, ..self.policy };
        self.queue(policy, collection, transaction.ops(), Commit::start)
    }

    /// Submits a transaction and waits until it is durable. This is faster than the two steps, since
    /// the calling thread does the I/O.
    ///
    /// A refusal is durable too: if the object was missing, say, no crash brings it back.
    pub fn commit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        let commit = |queued: Queued<'_>| queued.inner.commit();
        let policy = WritePolicy { haste: Haste::Awaited, ..self.policy };
        let queued = self.queue(policy, collection, transaction.ops(), commit);
        Ok(queued.map_err(|refusal| {
            transaction.confirm_refusal(collection, refusal, |name| self.sync(name))
        })??)
    }

    /// Waits until all that has been read of a collection is durable. If it is, this does no I/O.
    pub fn sync(&self, collection: &str) -> Result<()> {
        let Ok(collection) = self.shared.collections.get(collection) else { return Ok(()) };
        let sequencer = collection.sequencer();
        // A transaction is readable just before it has its number.
        drop(collection.lock_writer());
        if sequencer.committed() < sequencer.submitted() {
            // The last one may be lazy.
            collection.submit_bare(txn::Transaction::new())?.wait()?;
        }
        Ok(())
    }

    pub(super) fn queue<T>(
        &self,
        policy: WritePolicy,
        name: &str,
        ops: &[Op],
        then: impl Fn(Queued<'_>) -> T,
    ) -> Result<T> {
        self.check_changeable()?;
        self.shared.storage.fill_name_filter();
        let attempt = || {
            let turn = self.recorder.turn();
            write::queue(&self.shared, policy, name, ops, |queued| {
                turn.into_iter().for_each(|mut turn| turn.record(name, ops));
                then(queued)
            })
        };
        self.shared.with_room(policy, attempt).map_err(|error| error.in_collection(name))
    }

    /// Waits until every transaction submitted so far is durable and wholly done: deferred writes
    /// are in place, and freed space is back.
    pub fn drain(&self) -> Result<()> {
        self.shared.space.removals().wait();
        self.shared.collect_all(self.policy);
        Ok(self.shared.engine.drain()?)
    }

    /// Moves the objects whose names `moves` accepts from `source` to `target`, atomically, and
    /// waits until that is durable. A missing target is created with the source's settings. Fails
    /// if the target has an object of the same name, or if the names and onodes that move come to
    /// more than one [transaction](crate::Limit::Transaction). `moves` must not write to the store,
    /// nor take or drop a snapshot. In a full store it may be asked about a name again.
    pub fn split_collection(
        &self,
        source: &str,
        target: &str,
        mut moves: impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        let split = || self.move_objects(source, target, &mut moves, Afterwards::KeepSource);
        let moved = self.shared.with_room(self.policy, split);
        moved.map_err(|error| error.during("split_collection").in_collection(source))
    }

    /// Like a [split](Self::split_collection) that moves every object, and removes `source`.
    pub fn merge_collection(&self, source: &str, target: &str) -> Result<()> {
        let merge = || self.move_objects(source, target, |_| true, Afterwards::RemoveSource);
        let moved = self.shared.with_room(self.policy, merge);
        moved.map_err(|error| error.during("merge_collection").in_collection(source))
    }

    /// Refuses every change to objects and collections until the next mount, for a store whose
    /// contents belong to another program. It can still be repaired, compacted and expanded.
    pub fn forbid_changes(&mut self, reason: impl Into<String>) {
        self.forbidden = Some(reason.into());
    }

    fn check_changeable(&self) -> Result<()> {
        self.check_writable()?;
        self.forbidden.clone().map_or(Ok(()), |reason| Err(ErrorKind::Forbidden(reason).into()))
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        self.read_only.clone().map_or(Ok(()), Err)
    }

    fn move_objects(
        &self,
        source: &str,
        target: &str,
        mut moves: impl FnMut(&[u8]) -> bool,
        afterwards: Afterwards,
    ) -> Result<()> {
        self.check_changeable()?;
        let Some(mut turn) = self.recorder.turn() else {
            return self.shared.move_objects(source, target, &mut moves, afterwards);
        };
        let mut renames = self.creation_like(source, target);
        let noted =
            |name: &[u8]| moves(name).then(|| renames.rename_from(source, name, name)).is_some();
        self.shared.move_objects(source, target, noted, afterwards)?;
        record_move(&mut turn, (source, target), &renames, afterwards);
        Ok(())
    }

    /// What a split does to a missing target.
    fn creation_like(&self, source: &str, target: &str) -> Transaction {
        let mut transaction = Transaction::new();
        if let (Ok(source), Err(_)) = (self.stat_collection(source), self.stat_collection(target)) {
            transaction.create_collection().set_compression(source.compression);
            source.quota.inspect(|&quota| _ = transaction.set_quota(Some(quota)));
        }
        transaction
    }
}

/// A recording has a split or a merge as the renames that it comes to.
fn record_move(
    turn: &mut Turn<'_>,
    (source, target): (&str, &str),
    renames: &Transaction,
    afterwards: Afterwards,
) {
    turn.record(target, renames.ops());
    if afterwards == Afterwards::RemoveSource {
        turn.record(source, Transaction::new().remove_collection().ops());
    }
}
