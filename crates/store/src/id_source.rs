//! The ids of collections, objects, uploads and shares, and the generations of versions.

use std::ops::Range;

use bluestore_sync::Mutex;

use crate::format::codec;
use crate::format::keys::{Id, NEXT_ID_KEY, SUPER};
use crate::kvstore::{Batch, KvStore};
use crate::txn::{self, OpSequencer};
use crate::{Record, Result};

/// How many ids one commit reserves. Those left at unmount are never used.
const RESERVATION: u64 = 1 << 20;

/// Gives out ids. An id is durably reserved before it is used, so a crash never repeats one.
pub(crate) struct Ids {
    reserved: Mutex<Range<u64>>,
    sequencer: OpSequencer,
}

impl Ids {
    pub(crate) fn load(kv: &dyn KvStore, sequencer: OpSequencer) -> Result<Self> {
        let next = kv.get(SUPER, NEXT_ID_KEY)?.and_then(|row| codec::decode(&row));
        let next = next.filter(|next| (1..1 << 62).contains(next)).ok_or(Record::Superblock)?;
        Ok(Self { reserved: Mutex::new(next..next), sequencer })
    }

    /// Records that no id from `next` on has been used.
    pub(crate) fn set_next(next: u64, batch: &mut Batch) {
        batch.set(SUPER, NEXT_ID_KEY, &codec::encode(&next));
    }

    pub(crate) fn next(&self) -> Result<Id> {
        let mut reserved = self.reserved.lock();
        if reserved.is_empty() {
            *reserved = self.reserve_from(reserved.end)?;
        }
        Ok(reserved.next().and_then(Id::new).ok_or(Record::Superblock)?)
    }

    /// All ids in use are below this one.
    pub(crate) fn first_unused(&self) -> Result<Id> {
        Ok(Id::new(self.reserved.lock().start).ok_or(Record::Superblock)?)
    }

    /// Whether `id` may yet be given out, and so must not be in use.
    pub(crate) fn is_unused(&self, id: Id) -> bool {
        id.0.get() >= self.reserved.lock().start
    }

    /// Never gives out `id`, nor one below it.
    pub(crate) fn skip_past(&self, id: Id) -> Result<()> {
        *self.reserved.lock() = self.reserve_from(id.0.get() + 1)?;
        Ok(())
    }

    fn reserve_from(&self, first: u64) -> Result<Range<u64>> {
        let mut work = txn::Transaction::new();
        Self::set_next(first + RESERVATION, work.batch_mut());
        self.sequencer.queue(work)?.commit()?;
        Ok(first..first + RESERVATION)
    }
}
