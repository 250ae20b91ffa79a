//! The rows of a collection as they were when a snapshot was taken.
//!
//! Before a row first changes, its writer saves the old value here. Laid over the present, the saved
//! rows give the past.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bluestore_sync::{RwLock, RwLockReadGuard};
use bytes::Bytes;

use super::locks::Collection;
use super::memory::{Charge, Memory};
use super::overlay::Overlay;
use crate::format::keys::{ATTRIBUTES, Id, Key, NODES, OMAP, ONODES, SHARDS};
use crate::format::records::CollectionRecord;
use crate::txn::Seq;
use crate::{ErrorKind, Expiry, Result};

/// What an entry of a half-full B-tree takes, besides its key's and its value's bytes.
const ENTRY_BYTES: u64 = 192;

pub(crate) struct SnapshotRows {
    collection: Arc<Collection>,
    record: CollectionRecord,
    /// Objects with this id or a greater one were made later.
    first_new_id: Id,
    /// Shared by the reads of data that are under way. Locked before all else.
    reads: RwLock<()>,
    /// Locked after the collection's in-flight state.
    saved: RwLock<Result<Saved, Expiry>>,
    /// The memory of the saved rows, whether or not others share them.
    weight: AtomicU64,
}

struct Saved {
    rows: Overlay,
    entries: Charge,
    values: Vec<Arc<Charge>>,
}

/// A row's old value. Every snapshot that needs it holds this one copy.
#[derive(Clone)]
pub(super) struct OldValue {
    bytes: Bytes,
    charge: Arc<Charge>,
}

impl OldValue {
    pub(super) fn new(value: &[u8], memory: &Memory) -> Self {
        // A slice could keep all of a large write alive.
        let bytes = Bytes::copy_from_slice(value);
        Self { bytes, charge: Arc::new(memory.charge(value.len() as u64)) }
    }
}

impl SnapshotRows {
    pub(super) fn new(
        collection: Arc<Collection>,
        record: CollectionRecord,
        first_new_id: Id,
        memory: &Memory,
    ) -> Self {
        let saved = Saved { rows: Overlay::default(), entries: memory.charge(0), values: vec![] };
        let (reads, weight) = Default::default();
        Self { collection, record, first_new_id, reads, saved: RwLock::new(Ok(saved)), weight }
    }

    pub(crate) fn first_new_id(&self) -> Id {
        self.first_new_id
    }

    pub(crate) fn collection(&self) -> &Arc<Collection> {
        &self.collection
    }

    pub(crate) fn record(&self) -> CollectionRecord {
        self.record
    }

    /// While `look` runs, no row changes that it is not given.
    pub(crate) fn with_saved<T>(&self, look: impl FnOnce(&Overlay) -> Result<T>) -> Result<T> {
        match &*self.saved.read() {
            Ok(saved) => look(&saved.rows),
            Err(expiry) => Err(ErrorKind::SnapshotExpired(*expiry).into()),
        }
    }

    /// While this is held, the data stays where it is even if the snapshot expires.
    pub(crate) fn begin_read(&self) -> RwLockReadGuard<'_, ()> {
        self.reads.read()
    }

    pub(super) fn wait_for_reads(&self) {
        drop(self.reads.write());
    }

    /// Whether a reader of the snapshot can come to this row.
    pub(crate) fn concerns(&self, key: &Key) -> bool {
        let is_older = Id::split(&key.bytes).is_some_and(|(id, _)| match key.prefix {
            ONODES => id == self.record.id.0,
            SHARDS | NODES | ATTRIBUTES | OMAP => id < self.first_new_id,
            _ => false,
        });
        is_older && self.saved.read().is_ok()
    }

    /// Whether the row must be saved before it changes.
    pub(super) fn lacks(&self, key: &Key) -> bool {
        self.concerns(key)
            && self.saved.read().as_ref().is_ok_and(|saved| saved.rows.rows().get(key).is_none())
    }

    pub(super) fn save(&self, key: &Key, value: Option<OldValue>) {
        let Ok(Saved { rows, entries, values }) = &mut *self.saved.write() else { return };
        let entry = ENTRY_BYTES + key.bytes.len() as u64;
        let (bytes, charge) = value.map(|value| (value.bytes, value.charge)).unzip();
        self.weight.fetch_add(entry + charge.as_ref().map_or(0, |it| it.bytes()), Relaxed);
        entries.set(entries.bytes() + entry);
        values.extend(charge);
        rows.rows_mut().set(Seq::default(), key.clone(), bytes);
    }

    pub(super) fn weight(&self) -> u64 {
        self.weight.load(Relaxed)
    }

    /// Drops the rows. Every read fails from now on.
    pub(super) fn expire(&self, expiry: Expiry) {
        let mut saved = self.saved.write();
        if saved.is_ok() {
            *saved = Err(expiry);
        }
    }
}
