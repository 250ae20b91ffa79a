//! The rows of a collection as they were when a snapshot was taken.
//!
//! Before a row first changes, its writer saves the old value here. Laid over the present, the saved
//! rows give the past.

use std::sync::Arc;

use bluestore_sync::{RwLock, RwLockReadGuard};
use bytes::Bytes;

use super::locks::Collection;
use super::overlay::Overlay;
use crate::Result;
use crate::format::keys::{ATTRIBUTES, Id, Key, OMAP, ONODES, SHARDS};
use crate::format::records::CollectionRecord;
use crate::txn::Seq;

pub(crate) struct Past {
    collection: Arc<Collection>,
    record: CollectionRecord,
    /// Objects with this id or a greater one were made later.
    first_new_id: Id,
    /// Locked after the collection's in-flight state.
    saved: RwLock<Overlay>,
}

impl Past {
    pub(super) fn new(
        collection: Arc<Collection>,
        record: CollectionRecord,
        first_new_id: Id,
    ) -> Self {
        Self { collection, record, first_new_id, saved: RwLock::default() }
    }

    pub(crate) fn collection(&self) -> &Arc<Collection> {
        &self.collection
    }

    pub(crate) fn record(&self) -> CollectionRecord {
        self.record
    }

    /// While this is held, no row changes that it does not have.
    pub(crate) fn saved(&self) -> RwLockReadGuard<'_, Overlay> {
        self.saved.read()
    }

    /// Whether a reader of the snapshot can come to this row.
    pub(crate) fn concerns(&self, key: &Key) -> bool {
        Id::split(&key.bytes).is_some_and(|(id, _)| match key.prefix {
            ONODES => id == self.record.id.0,
            SHARDS | ATTRIBUTES | OMAP => id < self.first_new_id,
            _ => false,
        })
    }

    /// Call this before the row changes. `value` gives it as it is now.
    pub(crate) fn save(
        &self,
        key: &Key,
        value: impl FnOnce() -> Result<Option<Bytes>>,
    ) -> Result<()> {
        if self.concerns(key) && self.saved().rows().get(key).is_none() {
            // A slice could keep all of a large write alive.
            let value = value()?.map(|value| Bytes::copy_from_slice(&value));
            self.saved.write().rows_mut().set(Seq::default(), key.clone(), value);
        }
        Ok(())
    }
}
