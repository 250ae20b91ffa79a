//! What the objects own, as the [walk](super::walk) adds it up.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bitvec::vec::BitVec;
use bytes::Bytes;
use roaring::RoaringTreemap;

use super::relocation::Relocation;
use super::report::Problem;
use crate::format::keys::{AccountId, CollectionId, Id, Key, ShareId};
use crate::format::layout::Layout;
use crate::format::ref_counts::RefCounts;
use crate::format::tree::Users;
use crate::format::usage::{Footprint, Totals, Usage};

/// Its memory is a bit for each unit of the device, a compressed set of the ids, and an entry for
/// each share and for each shard that was ever cloned.
#[derive(Default)]
pub(super) struct Inventory {
    /// By the unit's number; the label and the journal count as used.
    pub(super) used: BitVec,
    /// The rows that the shares should have, and the subtrees' users, and the accounts.
    pub(super) shares: BTreeMap<ShareId, RefCounts>,
    pub(super) users: BTreeMap<Key, Users>,
    pub(super) accounts: BTreeMap<Key, Bytes>,
    /// The ids of the objects, and of the layers that are not retired.
    pub(super) objects: RoaringTreemap,
    pub(super) layers: RoaringTreemap,
    /// The nodes, and the subtrees of retired layers, by the key that their row has or would have.
    pub(super) subtrees: BTreeMap<Key, Summary>,
    pub(super) usage: Usage,
    pub(super) footprints: BTreeMap<CollectionId, Footprint>,
    pub(super) highest_id: Option<Id>,
    /// True if some metadata could not be read, so that more may be in use than was seen.
    pub(super) has_gaps: bool,
    pub(super) contested: Contested,
}

/// What some shards add up to.
#[derive(Clone, Default)]
pub(super) struct Summary {
    /// In whole blocks.
    pub(super) totals: Totals,
    /// Where the last written block ends.
    pub(super) end: u64,
    pub(super) is_damaged: bool,
    /// Of its data.
    pub(super) problems: Vec<Problem>,
    /// Of the object that came to it first.
    pub(super) account: Option<AccountId>,
}

impl Summary {
    pub(super) fn damaged() -> Self {
        Self { is_damaged: true, ..Self::default() }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.totals += other.totals;
        self.end = self.end.max(other.end);
        self.is_damaged |= other.is_damaged;
        let is_overlap = |problem: &Problem| matches!(problem, Problem::Overlap { .. });
        let has_overlap = !other.problems.is_empty() && self.problems.iter().any(is_overlap);
        self.problems
            .extend(other.problems.into_iter().filter(|it| !(has_overlap && is_overlap(it))));
    }
}

/// What a first walk found to have two owners. Only a second can name them both.
#[derive(Default)]
pub(super) struct Contested {
    pub(super) units: BTreeSet<u64>,
    pub(super) ids: BTreeSet<Id>,
    /// The owners of those units, less the first of each.
    pub(super) surplus_owners: usize,
    /// Whether each can get a unit of its own, since enough are surely unused.
    pub(super) can_relocate: bool,
}

impl Inventory {
    pub(super) fn new(Layout { unit, data }: &Layout) -> Self {
        let mut used = BitVec::repeat(false, (data.end / unit) as usize);
        used[..(data.start / unit) as usize].fill(true);
        Self { used, ..Self::default() }
    }

    pub(super) fn note_id(&mut self, id: Id) {
        self.highest_id = self.highest_id.max(Some(id));
    }

    /// How to give each owner of a contested unit its own, and to move all data out of what is
    /// `taken`. `None` if there is too little space outside that.
    pub(super) fn into_relocation(mut self, taken: &[Range<u64>], unit: u64) -> Option<Relocation> {
        let is_used =
            |address: &u64| self.used.get((address / unit) as usize).is_some_and(|used| *used);
        let units = taken.iter().flat_map(|extent| extent.clone().step_by(unit as usize));
        let evicted: BTreeSet<u64> = units.filter(is_used).collect();
        taken.iter().for_each(|extent| self.mark_used(extent, unit));
        let has_room = self.contested.surplus_owners + evicted.len() <= self.used.count_zeros();
        self.contested.units.extend(&evicted);
        has_room.then(|| Relocation::new(self.contested.units, evicted, self.used, unit))
    }

    fn mark_used(&mut self, extent: &Range<u64>, unit: u64) {
        let number = |address: u64| ((address / unit) as usize).min(self.used.len());
        let units = number(extent.start)..number(extent.end);
        self.used[units].fill(true);
    }
}
