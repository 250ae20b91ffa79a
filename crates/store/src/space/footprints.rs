//! What each collection uses.

use std::collections::BTreeMap;

use bluestore_sync::Mutex;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::format::keys::{CollectionId, Key};
use crate::format::records::CollectionRecord;
use crate::format::usage::Footprint;
use crate::kvstore::{self, Batch, KvStore};
use crate::{ErrorKind, Result};

/// What a collection uses, in bytes, with every submitted transaction counted in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CollectionUsage {
    /// How many objects it has, with unfinished uploads.
    pub objects: u64,
    /// The bytes of its objects that are not in holes. Each clone counts.
    pub stored: u64,
    /// The space of its data. What clones share counts once in the whole store: for the collection
    /// that wrote it, while that has any of the clones, and then for one that has.
    pub allocated: u64,
    /// Its names, inline data, attributes and omaps. They are counted only under a quota.
    pub metadata: Option<u64>,
    /// See [`Transaction::set_quota`](crate::Transaction::set_quota).
    pub quota: Option<u64>,
}

impl CollectionUsage {
    /// What counts against the quota.
    pub fn charged(&self) -> u64 {
        self.allocated + self.metadata.unwrap_or(0)
    }
}

#[derive(Default)]
pub(crate) struct Footprints(Mutex<BTreeMap<CollectionId, Footprint>>);

/// What one transaction does to them.
#[derive(Default)]
pub(crate) struct Charges {
    changes: SmallVec<[(CollectionId, Footprint); 1]>,
    removed: Vec<CollectionId>,
}

impl Charges {
    pub(crate) fn add(&mut self, collection: CollectionId, change: Footprint) {
        match self.changes.iter_mut().find(|(other, _)| *other == collection) {
            Some((_, sum)) => *sum += change,
            None => self.changes.push((collection, change)),
        }
    }

    pub(crate) fn subtract(&mut self, collection: CollectionId, change: Footprint) {
        self.add(collection, Footprint::default() - change);
    }

    pub(crate) fn remove_collection(&mut self, collection: CollectionId) {
        self.removed.push(collection);
    }

    pub(crate) fn of(&self, collection: CollectionId) -> Footprint {
        self.changes().find(|(other, _)| *other == collection).map(|(_, it)| it).unwrap_or_default()
    }

    fn changes(&self) -> impl Iterator<Item = (CollectionId, Footprint)> {
        let matters = |(collection, change): &(_, Footprint)| {
            *change != Footprint::default() && !self.removed.contains(collection)
        };
        self.changes.iter().copied().filter(matters)
    }

    pub(crate) fn add_to(&self, batch: &mut Batch) {
        self.changes().for_each(|(collection, change)| change.add_in(collection, batch));
        for key in self.removed.iter().copied().map(Key::usage) {
            batch.remove(key.prefix, &key.bytes);
        }
    }
}

impl Footprints {
    /// Reads the rows of these collections.
    pub(crate) fn load(
        &self,
        kv: &dyn KvStore,
        collections: impl Iterator<Item = CollectionId>,
    ) -> Result<()> {
        let stored = collections.map(|id| Ok((id, stored_footprint(kv, id)?.unwrap_or_default())));
        *self.0.lock() = stored.collect::<Result<_>>()?;
        Ok(())
    }

    pub(crate) fn get(&self, collection: CollectionId) -> Footprint {
        self.0.lock().get(&collection).copied().unwrap_or_default()
    }

    pub(crate) fn usage(&self, collection: CollectionRecord) -> CollectionUsage {
        let (footprint, quota) = (self.get(collection.id), collection.quota);
        // Only damaged statistics are below zero.
        let count = |lane: i64| lane.max(0) as u64;
        CollectionUsage {
            objects: count(footprint.objects),
            stored: count(footprint.stored),
            allocated: count(footprint.allocated),
            metadata: quota.map(|_| count(footprint.metadata)),
            quota,
        }
    }

    /// Fails if `charges` add to the collection, besides what is `newly_counted`, and take it past
    /// its quota.
    pub(crate) fn check_quota(
        &self,
        collection: CollectionRecord,
        charges: &Charges,
        newly_counted: i64,
    ) -> Result<()> {
        let Some(quota) = collection.quota else { return Ok(()) };
        let used = (self.get(collection.id).charged() + newly_counted).max(0) as u64;
        let wanted = (charges.of(collection.id).charged() - newly_counted).max(0) as u64;
        if wanted > 0 && used.saturating_add(wanted) > quota {
            return Err(ErrorKind::OverQuota { quota, used, wanted }.into());
        }
        Ok(())
    }

    pub(crate) fn apply(&self, charges: &Charges) {
        for (collection, change) in charges.changes() {
            *self.0.lock().entry(collection).or_default() += change;
        }
        charges.removed.iter().for_each(|collection| _ = self.0.lock().remove(collection));
    }
}

/// A collection's row, or `None` if it is damaged: fsck must still be able to run, and repair it.
pub(crate) fn stored_footprint(kv: &dyn KvStore, id: CollectionId) -> Result<Option<Footprint>> {
    let key = Key::usage(id);
    match kv.get(key.prefix, &key.bytes) {
        Err(kvstore::Error::BadMerge { .. }) => Ok(None),
        row => Ok(row?.map_or(Some(Footprint::default()), |row| Footprint::decode(&row))),
    }
}
