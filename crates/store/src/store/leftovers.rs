//! What a mount does about the cuts, the garbage and the hidden objects that a crash has left.

use std::sync::Arc;

use super::Store;
use crate::collection::Collection;
use crate::format::codec;
use crate::format::keys::{CUTS, CollectionId, GARBAGE, Id, Key, UPLOADS};
use crate::format::records::Cut;
use crate::read::Call;
use crate::write::{Step, Writer};
use crate::{ErrorKind, Result, txn};

impl Store {
    /// Returns how many there were.
    pub(super) fn finish_cuts(&self) -> Result<u64> {
        let mut finished = 0;
        for (key, value) in
            self.shared.storage.kv().scan(CUTS, &[], None).collect::<Result<Vec<_>, _>>()?
        {
            if let Some((collection, step)) = self.first_step(&key, &value)? {
                self.with_writer(&collection, |writer| writer.take_steps(step))??;
                finished += 1;
            } else {
                // If a repair brought its object back, it must not be cut long afterwards.
                let mut work = txn::Transaction::new();
                work.batch_mut().remove(CUTS, &key);
                self.shared.engine.sequencer().submit_and_drain(work)?;
            }
        }
        Ok(finished)
    }

    /// `None` if damage has parted the row from its object.
    fn first_step(&self, key: &[u8], value: &[u8]) -> Result<Option<(String, Step)>> {
        let (Some((id, [])), Some(cut)) = (Id::split(key), codec::decode::<Cut>(value)) else {
            return Ok(None);
        };
        let Some(collection) = self.shared.collections.name_of(cut.collection) else {
            return Ok(None);
        };
        let call = Call::new("mount", &collection, &cut.name);
        match self.with_object(call, |_, onode, _| Ok(onode.id.0 == id && cut.suits(onode))) {
            Ok(true) => Ok(Some((collection, Step::Cut(cut.clone())))),
            Err(error) if matches!(error.kind(), ErrorKind::Kv(_) | ErrorKind::Engine(_)) => {
                Err(error)
            }
            _ => Ok(None),
        }
    }

    /// Leaves it to the background. Nothing is in flight, so any sequencer will do for it.
    pub(super) fn find_garbage(&self) -> Result<()> {
        let nameless = Arc::new(Collection::new(self.shared.engine.sequencer()));
        self.shared.garbage.forget();
        for row in self.shared.storage.kv().scan(GARBAGE, &[], None) {
            // A row that is not understood is left for fsck.
            let id = Key::only_id(&row?.0);
            id.into_iter().for_each(|id| self.shared.garbage.push((id, nameless.clone())));
        }
        Ok(())
    }

    /// Removes the hidden objects that a crash left, and returns how many there were.
    pub(super) fn remove_unfinished_uploads(&self) -> Result<u64> {
        let keys = self.shared.storage.kv().scan(UPLOADS, &[], None).map(|row| Ok(row?.0));
        let (names, mut removed) = (self.shared.collections.by_id(), 0);
        for key in keys.collect::<Result<Vec<_>>>()? {
            // A row that is not understood is left for fsck.
            let Some((collection, rest)) = Id::split(&key) else { continue };
            let Some((id, [])) = Id::split(rest) else { continue };
            if let Some(name) = names.get(&CollectionId(collection)) {
                removed += u64::from(self.with_writer(name, |writer| writer.remove_hidden(id))?);
                self.shared.engine.check()?;
            }
        }
        Ok(removed)
    }

    fn with_writer<T>(&self, name: &str, work: impl FnOnce(Writer<'_>) -> T) -> Result<T> {
        let collection = &self.shared.collections.get(name)?;
        Ok(work(Writer { shared: &self.shared, name, collection, policy: self.policy }))
    }
}
