//! The collections by name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bluestore_sync::{Mutex, MutexGuard, RwLock, RwLockWriteGuard};

use super::locks::Collection;
use crate::format::keys::{COLLECTIONS, CollectionId};
use crate::format::records::CollectionRecord;
use crate::kvstore::KvStore;
use crate::mount_event::{MountEvent, MountEvents};
use crate::txn::Engine;
use crate::{ErrorKind, Limit, Record, Result};

#[derive(Default)]
pub(crate) struct Collections {
    by_name: RwLock<BTreeMap<String, Arc<Collection>>>,
    listing: RwLock<()>,
    moves: Mutex<()>,
}

impl Collections {
    pub(crate) fn load(
        kv: &dyn KvStore,
        engine: &Engine,
        events: &mut MountEvents,
    ) -> Result<Self> {
        let (collections, mut ids) = (Self::default(), BTreeSet::new());
        for row in kv.scan(COLLECTIONS, &[], None) {
            let (name, record) = row?;
            // A damaged record is left for fsck, which gives its objects a collection again. So is a
            // second with one id, since an object's transactions must all be on one sequencer.
            if let (Ok(name), Some(record)) =
                (str::from_utf8(&name), CollectionRecord::decode(&record))
                && let Ok(collection) = collections.get_or_add(name, engine)
                && ids.insert(record.id)
            {
                collection.in_flight_mut().reset(Some(record));
            } else {
                events.add(MountEvent::Damaged(Record::Collection));
            }
        }
        Ok(collections)
    }

    pub(crate) fn get(&self, name: &str) -> Result<Arc<Collection>> {
        let found = self.by_name.read().get(name).cloned();
        found.ok_or_else(|| check_name(name).err().unwrap_or(ErrorKind::NoSuchCollection.into()))
    }

    /// The state for this name, whether or not the collection exists.
    pub(crate) fn get_or_add(&self, name: &str, engine: &Engine) -> Result<Arc<Collection>> {
        check_name(name)?;
        let new = || Arc::new(Collection::new(engine.sequencer()));
        Ok(self.by_name.write().entry(name.to_owned()).or_insert_with(new).clone())
    }

    pub(crate) fn all(&self) -> Vec<(String, Arc<Collection>)> {
        self.by_name.read().iter().map(|(name, one)| (name.clone(), one.clone())).collect()
    }

    pub(crate) fn name_of(&self, id: CollectionId) -> Option<String> {
        self.by_id().remove(&id)
    }

    pub(crate) fn by_id(&self) -> BTreeMap<CollectionId, String> {
        self.all().into_iter().filter_map(|(name, one)| Some((one.record()?.id, name))).collect()
    }

    /// The names of those that exist.
    pub(crate) fn names(&self) -> Vec<String> {
        let _still = self.listing.read();
        let existing = self.all().into_iter().filter(|(_, one)| one.record().is_some());
        existing.map(|(name, _)| name).collect()
    }

    /// For a split or merge, which changes two records: a listing sees both changes or neither.
    pub(crate) fn hold_listings(&self) -> RwLockWriteGuard<'_, ()> {
        self.listing.write()
    }

    /// Held by whoever needs the locks of several collections, and taken before those.
    pub(crate) fn lock_moves(&self) -> MutexGuard<'_, ()> {
        self.moves.lock()
    }

    /// Forgets the collections that do not exist, and that nothing is left of.
    pub(crate) fn sweep(&self) {
        self.by_name.write().retain(|_, one| {
            let unused = Arc::strong_count(one) == 1 && one.record().is_none();
            !(unused && one.sequencer().done() == one.sequencer().submitted())
        });
    }
}

fn check_name(name: &str) -> Result<()> {
    Limit::CollectionName.measure(name.as_bytes())?;
    if name.is_empty() || name.contains('/') {
        return Err(ErrorKind::BadCollectionName.into());
    }
    Ok(())
}
