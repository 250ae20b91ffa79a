//! Transactions that rename or clone objects of other collections.
//!
//! An object belongs to a collection only through the key of its onode. So the target's transaction
//! takes it by removing that row and setting one of its own, which is atomic and costs the same in
//! collections of any size. What needs care is that collections commit in any order, and that each
//! has its own overlay and caches:
//!
//! 1. The source *holds* the objects, so that nobody changes them, or uses one that is renamed.
//! 2. For a clone, the source makes a hidden copy, which is then the object to take.
//! 3. Both collections finish what they have in flight, and the target forgets what it has cached.
//! 4. The target's transaction is done, and only then does the source let go.
//!
//! A crash before the last step leaves at most a hidden copy, which the next mount removes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::long::Target;
use super::op::{self, Change, Name, Op};
use super::writer::{Queued, Writer};
use crate::collection::{Against, Collection, Hold};
use crate::format::keys::{CollectionId, Id, Key};
use crate::read::Lookup;
use crate::{Error, ErrorKind, Result, txn};

/// What a transaction takes from one other collection.
struct Source<'o> {
    name: &'o str,
    collection: Arc<Collection>,
    id: CollectionId,
    renamed: BTreeSet<Bytes>,
    /// What makes the hidden copies, and their ids.
    cloning: Vec<Op>,
    copies: Vec<Id>,
}

impl Writer<'_> {
    /// Like [`queue`](Self::queue), for operations that may name other collections.
    pub(crate) fn queue_across<T>(
        &self,
        name: &str,
        ops: &[Op],
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        if !ops.iter().any(|op| matches!(op, Op::From(..))) {
            return self.queue(name, ops, then);
        }
        let (target, _) = self.admit(name, ops)?;
        if target.record().is_none() && !matches!(ops[0], Op::CreateCollection) {
            return Err(ops[0].blame(ErrorKind::NoSuchCollection.into()));
        }
        let is_foreign = |op: &Op| matches!(op, Op::From(from, ..) if **from != *name);
        let _moving = ops.iter().any(is_foreign).then(|| self.collections.lock_moves());
        let (mut sources, mut own) = (BTreeMap::new(), Vec::new());
        for op in ops {
            self.localise(name, op, &mut sources, &mut own)?;
        }
        let sources: Vec<Source<'_>> = sources.into_values().collect();
        // While a hidden copy exists, nobody may try to remove its collection.
        let _turns: Vec<_> = sources.iter().map(|it| it.collection.lock_long_turn()).collect();
        let outcome = self.take_from(&sources, (name, &target), &own, then);
        if outcome.is_err() {
            for source in &sources {
                source.copies.iter().for_each(|&copy| _ = self.tidy(source.name, copy));
            }
        }
        outcome
    }

    /// Adds to `own` what the target does for `op`, and to `sources` what must come before that.
    fn localise<'o>(
        &self,
        target: &str,
        op: &'o Op,
        sources: &mut BTreeMap<&'o str, Source<'o>>,
        own: &mut Vec<Op>,
    ) -> Result<()> {
        let Op::From(from, object, change) = op else {
            own.push(op.clone());
            return Ok(());
        };
        if **from == *target {
            own.push(Op::Object(Name::Visible(object.clone()), change.clone()));
            return Ok(());
        }
        let blame = |error: Error| op.blame(error.in_collection(from));
        let collection = self.collections.get(from).map_err(blame)?;
        let id = collection.record().ok_or_else(|| blame(ErrorKind::NoSuchCollection.into()))?.id;
        let (renamed, cloning, copies) = Default::default();
        let new = Source { name: from, collection, id, renamed, cloning, copies };
        let source = sources.entry(from).or_insert(new);
        // If the collection is made anew meanwhile, no key with this id is found.
        let id = source.id;
        if source.renamed.contains(object) {
            return Err(blame(ErrorKind::NoSuchObject.into()));
        }
        let foreign = |key: Key| Name::Foreign(key.into(), object.clone());

        if let Change::RenameTo { .. } = change {
            source.renamed.insert(object.clone());
            own.push(Op::Object(foreign(Key::onode(id, object)), change.clone()));
            return Ok(());
        }
        let copy = *source.copies.push_mut(self.ids.next()?);
        let (hidden, taken) = (Name::Upload(copy, object.clone()), foreign(Key::upload(id, copy)));
        let cloning = match change.clone() {
            Change::CloneTo { target, .. } => {
                own.push(Op::Object(taken, Change::Replace { target }));
                Change::CloneTo { target: hidden, copy: None }
            }
            Change::CloneRangeTo { offset, len, target, target_offset } => {
                // An empty range does not extend the copy.
                let start = if len == 0 { 0 } else { target_offset };
                let again = Change::CloneRangeTo { offset: start, len, target, target_offset };
                own.extend([again, Change::Remove].map(|change| Op::Object(taken.clone(), change)));
                Change::CloneRangeTo { offset, len, target: hidden, target_offset }
            }
            _ => unreachable!("only renames and clones name another collection"),
        };
        source.cloning.push(Op::Object(Name::Visible(object.clone()), cloning));
        Ok(())
    }

    fn take_from<T>(
        &self,
        sources: &[Source<'_>],
        (name, target): (&str, &Arc<Collection>),
        ops: &[Op],
        then: impl FnOnce(Queued<'_>) -> T,
    ) -> Result<T> {
        let mut holds = Vec::new();
        for source in sources {
            let Source { collection, renamed, cloning, .. } = source;
            let in_source = |error: Error| error.in_collection(source.name);
            let names = renamed.iter().chain(cloning.iter().flat_map(Op::names));
            let hold = holds.push_mut(collection.hold(names.cloned()));
            self.make_copies(source, hold).map_err(in_source)?;
            if !renamed.is_empty() {
                hold.keep_out(Against::Listers);
            }
            self.settle(collection)?;
            renamed.iter().try_for_each(|name| self.find(source, name)).map_err(in_source)?;
            if !renamed.is_empty() {
                self.snapshots.follow(collection, target);
            }
        }
        if !sources.is_empty() {
            // The target may have had the objects before, or their space.
            self.settle(target)?;
            target.in_flight_mut().forget_cached();
        }

        let outcome = self.queue(name, ops, then)?;
        // If this fails the store is poisoned, and nobody sees the sources again.
        drop(target.sequencer().drain());
        for Source { collection, id, renamed, .. } in sources {
            let in_flight = collection.in_flight_mut();
            for onode in renamed.iter().map(|name| Key::onode(*id, name)) {
                self.storage.caches().set_row(in_flight.scope(), &onode, None);
            }
        }
        Ok(outcome)
    }

    fn make_copies(&self, source: &Source<'_>, hold: &Hold<'_>) -> Result<()> {
        let Source { name, collection, cloning, .. } = source;
        if cloning.is_empty() {
            return Ok(());
        }
        let (maker, size) = (Target::new(*self, name, collection), op::measure(cloning)?);
        // The copies are new objects, so nothing is cut or removed afterwards.
        self.space.removals().outlast(|| maker.decide(hold, cloning, size)).map(drop)
    }

    /// Waits until all that was submitted lies below the overlay, and all earlier reads have ended.
    fn settle(&self, collection: &Collection) -> Result<()> {
        let sequencer = collection.sequencer();
        sequencer.drain_to(self.submit_bare(collection, txn::Transaction::new())?.seq())?;
        collection.in_flight_mut().retire(sequencer, self.storage.caches());
        Ok(())
    }

    fn find(&self, source: &Source<'_>, name: &[u8]) -> Result<()> {
        let in_flight = source.collection.in_flight();
        let lookup = Lookup::new(self.storage, self.space.layout(), &in_flight);
        let found = lookup.row(&Key::onode(source.id, name))?;
        let missing = || Error::from(ErrorKind::NoSuchObject).during("rename").on_object(name);
        found.map(drop).ok_or_else(missing)
    }
}
