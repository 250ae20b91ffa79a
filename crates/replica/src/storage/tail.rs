//! What a log keeps in memory: the id and size of every entry, and the newest entries themselves.
//!
//! An entry stays here at least until it is durable, so that it can be read as soon as it is added.

use std::collections::BTreeMap;
use std::mem;
use std::ops::RangeBounds;

use crate::model::LogIndex;
use crate::model::raft::{Entry, LogId};

const CACHE_BYTES: u64 = 8 << 20;

/// What an entry is taken to cost besides its bytes, so that the number of tiny ones is bounded too.
const OVERHEAD: u64 = 512;

#[derive(Default)]
pub(super) struct Tail {
    slots: BTreeMap<LogIndex, Slot>,
    weight: u64,
    payload_bytes: u64,
    /// The entries of the last few slots.
    cache: BTreeMap<LogIndex, Entry>,
    cached_weight: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub(super) id: LogId,
    /// Of the encoded entry.
    pub(super) bytes: u64,
    pub(super) form: Form,
}

/// How an entry is [stored](super::row).
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Row,
    Object,
    Split,
}

impl Slot {
    fn weight(&self) -> u64 {
        self.bytes + OVERHEAD
    }

    fn payload_bytes(&self) -> u64 {
        if self.form == Form::Split { self.bytes } else { 0 }
    }
}

impl Tail {
    pub(super) fn push(&mut self, slot: Slot, entry: Option<Entry>) {
        let index = slot.id.index;
        self.forget(index);
        self.slots.insert(index, slot);
        self.weight += slot.weight();
        self.payload_bytes += slot.payload_bytes();
        if let Some(entry) = entry {
            self.cache.insert(index, entry);
            self.cached_weight += slot.weight();
        }
    }

    pub(super) fn last(&self) -> Option<LogId> {
        self.slots.last_key_value().map(|(_, slot)| slot.id)
    }

    pub(super) fn payload_bytes(&self) -> u64 {
        self.payload_bytes
    }

    /// With the entry, if that is in memory.
    pub(super) fn find(&self, id: LogId) -> Option<(Slot, Option<Entry>)> {
        self.get(id.index..=id.index, 0).pop().filter(|(slot, _)| slot.id == id)
    }

    pub(super) fn last_of_each_leader(&self, range: impl RangeBounds<LogIndex>) -> Vec<LogId> {
        let mut ids: Vec<_> = self.slots.range(range).rev().map(|(_, slot)| slot.id).collect();
        ids.dedup_by_key(|id| id.leader_id);
        ids.reverse();
        ids
    }

    /// The first slots in `range` that fit into `bytes`, or else just the first.
    pub(super) fn get(
        &self,
        range: impl RangeBounds<LogIndex>,
        bytes: u64,
    ) -> Vec<(Slot, Option<Entry>)> {
        let (mut sum, mut is_first) = (0, true);
        let from = self.slots.range((range.start_bound().cloned(), std::ops::Bound::Unbounded));
        let slots = from.take_while(|(index, slot)| {
            sum += slot.weight();
            range.contains(index) && (mem::take(&mut is_first) || sum <= bytes)
        });
        slots.map(|(index, slot)| (*slot, self.cache.get(index).cloned())).collect()
    }

    pub(super) fn remove(&mut self, range: impl RangeBounds<LogIndex>) -> Vec<Slot> {
        let slots: Vec<Slot> = self.slots.range(range).map(|(_, slot)| *slot).collect();
        slots.iter().for_each(|slot| self.forget(slot.id.index));
        slots
    }

    fn forget(&mut self, index: LogIndex) {
        let Some(slot) = self.slots.remove(&index) else { return };
        self.weight -= slot.weight();
        self.payload_bytes -= slot.payload_bytes();
        if self.cache.remove(&index).is_some() {
            self.cached_weight -= slot.weight();
        }
    }

    /// The entries up to `durable` can be read from the store.
    pub(super) fn shrink_cache(&mut self, durable: LogIndex) {
        while self.cached_weight > CACHE_BYTES
            && let Some(oldest) = self.cache.first_entry().filter(|it| *it.key() <= durable)
        {
            self.cached_weight -= self.slots[&oldest.remove_entry().0].weight();
        }
    }

    /// Once the log has grown to twice `keep` bytes, the last entry that is not among the newest
    /// `keep`.
    pub(super) fn surplus(&self, keep: u64) -> Option<LogIndex> {
        let mut left = Some(self.weight).filter(|&weight| weight / 2 > keep)?;
        let found = self.slots.iter().find(|(_, slot)| {
            left -= slot.weight();
            left <= keep
        });
        found.map(|(&index, _)| index)
    }
}
