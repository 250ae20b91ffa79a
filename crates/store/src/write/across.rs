//! Transactions that rename, clone or replace objects of other collections.
//!
//! An object belongs to a collection only through the key of its onode. So the target's transaction
//! takes it by removing that row and setting one of its own, which is atomic and costs the same in
//! collections of any size. What needs care is that collections commit in any order, and that each
//! has its own overlay and caches:
//!
//! 1. The source *holds* the objects that change, so that nobody uses them.
//! 2. For a clone, the source makes a hidden copy, which is then the object to take.
//! 3. Both collections finish what they have in flight, and the target forgets what it has cached.
//! 4. The target's transaction is done, and only then does the source let go.
//!
//! A crash before the last step leaves at most a hidden copy, which the next mount removes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::op::{Op, Place};
use super::operation::Operation;
use super::publish::Locked;
use super::writer::{Queued, Writer};
use crate::collection::{Against, Collection};
use crate::format::keys::{Id, Key};
use crate::format::records::CollectionRecord;
use crate::{Error, ErrorKind, Result, txn};

/// What a transaction takes from one other collection.
struct Source<'o> {
    name: &'o str,
    collection: Arc<Collection>,
    record: CollectionRecord,
    renamed: BTreeSet<Bytes>,
    /// The names whose objects are removed or replaced, and stay in this collection.
    replaced: BTreeSet<Bytes>,
    /// What makes the hidden copies, and their ids.
    cloning: Vec<Op>,
    copies: Vec<Id>,
}

impl Source<'_> {
    fn changed(&self) -> impl Iterator<Item = &Bytes> {
        self.renamed.iter().chain(&self.replaced)
    }
}

impl<'a> Writer<'a> {
    /// Like [`queue`](Self::queue), for operations that name other collections.
    pub(super) fn queue_across<T>(
        self,
        ops: &[Op],
        size: u64,
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        if self.collection.record().is_none() && ops[0].operation != Operation::CreateCollection {
            return Err(ops[0].blame(ErrorKind::NoSuchCollection.into()));
        }
        let is_foreign = |op: &Op| op.other_collection().is_some_and(|other| other != self.name);
        let _moving = ops.iter().any(is_foreign).then(|| self.shared.collections.lock_moves());
        let (mut sources, mut own) = (BTreeMap::new(), Vec::new());
        let mut tolerates_damage = false;
        for op in ops {
            tolerates_damage |= op.operation == Operation::TolerateDamage;
            self.localise(op, tolerates_damage, &mut sources, &mut own)?;
        }
        let sources: Vec<Source<'_>> = sources.into_values().collect();
        // While a hidden copy exists, nobody may try to remove its collection.
        let _turns: Vec<_> = sources.iter().map(|it| it.collection.lock_long_turn()).collect();
        if sources.iter().any(|source| source.collection.record() != Some(source.record)) {
            drop((_turns, _moving));
            return self.queue_across(ops, size, then);
        }
        self.take_from(&sources, || self.queue(&own, size, then)).inspect_err(|_| {
            for source in &sources {
                source.copies.iter().for_each(|&copy| _ = self.of(source).remove_hidden(copy));
            }
        })
    }

    fn of(self, source: &'a Source<'_>) -> Self {
        Self { name: source.name, collection: &source.collection, ..self }
    }

    /// Adds to `own` what the target does for `op`, and to `sources` what must come before that.
    fn localise<'o>(
        self,
        op: &'o Op,
        tolerates_damage: bool,
        sources: &mut BTreeMap<&'o str, Source<'o>>,
        own: &mut Vec<Op>,
    ) -> Result<()> {
        let plain = op.operation.clone().without_source();
        let Some(from) = op.other_collection().filter(|from| *from != self.name) else {
            own.push(Op::at(op.places, plain));
            return Ok(());
        };
        let blame = |error: Error| op.blame(error.in_collection(from));
        let collection = self.shared.collections.get(from).map_err(blame)?;
        let record =
            collection.record().ok_or_else(|| blame(ErrorKind::NoSuchCollection.into()))?;
        let (renamed, replaced, cloning, copies) = Default::default();
        let new = Source { name: from, collection, record, renamed, replaced, cloning, copies };
        let source = sources.entry(from).or_insert(new);
        let collection = Some(source.record);
        let (None, [Some(object), Some(target)]) = (&op.elsewhere, op.operation.names()) else {
            source.replaced.extend(op.names().cloned());
            own.push(Op::at(op.places.map(|place| Place { collection, ..place }), plain));
            return Ok(());
        };
        if source.renamed.contains(object) {
            return Err(blame(ErrorKind::NoSuchObject.into()));
        }
        let mut take = |hidden, operation| {
            own.push(Op::at([Place { collection, hidden }, op.places[1]], operation));
        };
        let (name, target) = (object.clone(), target.clone());
        if let Operation::Rename { .. } = plain {
            source.renamed.insert(name);
            take(None, plain);
            return Ok(());
        }
        let copy = *source.copies.push_mut(self.shared.ids.next()?);
        if let Operation::CloneRange { len, target_offset, .. } = plain {
            // An empty range does not extend the copy.
            let offset = if len == 0 { 0 } else { target_offset };
            take(Some(copy), Operation::CloneRange { name, offset, len, target, target_offset });
            take(Some(copy), Operation::Remove { name: object.clone() });
        } else {
            take(Some(copy), Operation::Rename { name, target });
        }
        source.cloning.extend(tolerates_damage.then(|| Operation::TolerateDamage.into()));
        source.cloning.push(Op::at([op.places[0], Place::hidden(copy)], plain));
        Ok(())
    }

    /// Gets the sources ready for `queue`, and holds their objects until that is done.
    fn take_from<T>(
        self,
        sources: &'a [Source<'_>],
        queue: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let (target, mut holds) = (self.collection, Vec::new());
        for source in sources {
            let Source { collection, renamed, cloning, .. } = source;
            let in_source = |error: Error| error.in_collection(source.name);
            // A source that is only cloned goes on being written.
            let changes = source.changed().next().is_some();
            let names = source.changed().chain(cloning.iter().flat_map(Op::names));
            let hold = changes.then(|| holds.push_mut(collection.hold(names.cloned())));
            if !cloning.is_empty() {
                self.of(source).make_copies(cloning).map_err(in_source)?;
            }
            hold.inspect(|hold| hold.keep_out(Against::Listers));
            self.settle(collection)?;
            renamed.iter().try_for_each(|name| self.find(source, name)).map_err(in_source)?;
            if changes {
                self.shared.snapshots.follow(collection, target);
            }
        }
        if !sources.is_empty() {
            // The target may have had the objects before, or their space.
            self.settle(target)?;
            target.in_flight_mut().forget_cached();
        }
        let outcome = queue()?;
        // If this fails the store is poisoned, and nobody sees the sources again.
        drop(target.sequencer().drain());
        // That also tells the filter of names about the new ones.
        target.in_flight_mut().retire(target.sequencer(), self.shared.storage.caches());
        for source in sources {
            let mut in_flight = source.collection.in_flight_mut();
            in_flight.restart_fetches();
            for onode in source.changed().map(|name| Key::onode(source.record.id, name)) {
                self.shared.storage.caches().set_row(in_flight.scope(), &onode, None);
            }
        }
        Ok(outcome)
    }

    /// The copies are new objects, so nothing is cut afterwards. They are the target's to pay for.
    fn make_copies(mut self, cloning: &[Op]) -> Result<()> {
        self.policy.keeps_to_quota = false;
        let locked = Locked::new(self);
        let ready = locked.stage(cloning, 0)?;
        locked.publish(ready, false).map(drop)
    }

    /// Waits until all that was submitted lies below the overlay, and all earlier reads have ended.
    fn settle(self, collection: &Collection) -> Result<()> {
        let sequencer = collection.sequencer();
        sequencer.drain_to(collection.submit_bare(txn::Transaction::new())?.seq())?;
        collection.in_flight_mut().retire(sequencer, self.shared.storage.caches());
        Ok(())
    }

    fn find(self, source: &Source<'_>, name: &[u8]) -> Result<()> {
        let in_flight = source.collection.in_flight();
        let found = self.shared.lookup(&in_flight).row(&Key::onode(source.record.id, name))?;
        let missing = || Error::from(ErrorKind::NoSuchObject).during("rename").on_object(name);
        found.map(drop).ok_or_else(missing)
    }
}
