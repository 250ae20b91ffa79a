//! Finishing the cuts that a crash interrupted.

use super::Store;
use crate::format::codec;
use crate::format::keys::{CUTS, Id, ObjectId};
use crate::format::records::Cut;
use crate::read::Call;
use crate::write::{Op, StartedCut};
use crate::{ErrorKind, Result, txn};

impl Store {
    /// Returns how many there were.
    pub(super) fn finish_cuts(&self) -> Result<u64> {
        let mut finished = 0;
        for (key, value) in
            self.storage.kv().scan(CUTS, &[], None).collect::<Result<Vec<_>, _>>()?
        {
            if let Some((collection, step)) = self.first_step(&key, &value)? {
                self.writer().resume(&collection, step)?;
                finished += 1;
            } else {
                // If a repair brought its object back, it must not be cut long afterwards.
                let mut work = txn::Transaction::new();
                work.batch_mut().remove(CUTS, &key);
                self.engine.sequencer().submit_and_drain(work)?;
            }
        }
        Ok(finished)
    }

    /// `None` if damage has parted the row from its object.
    fn first_step(&self, key: &[u8], value: &[u8]) -> Result<Option<(String, Op)>> {
        let (Some((id, [])), Some(cut)) = (Id::split(key), codec::decode::<Cut>(value)) else {
            return Ok(None);
        };
        let Some(collection) = self.collections.name_of(cut.collection) else { return Ok(None) };
        let call = Call::new("mount", &collection, &cut.name);
        match self.with_object(call, |_, onode, _| Ok(onode.id.0 == id && cut.suits(onode))) {
            Ok(true) => {
                Ok(Some((collection, StartedCut { object: ObjectId(id), cut }.first_step())))
            }
            Err(error) if matches!(error.kind(), ErrorKind::Kv(_) | ErrorKind::Engine(_)) => {
                Err(error)
            }
            _ => Ok(None),
        }
    }
}
