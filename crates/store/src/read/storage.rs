//! What lies under every overlay: the caches, the key-value store and the device.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::Result;
use crate::blockdev::{self, AlignedBuf, BlockDevice, IoContext};
use crate::cache::{Caches, Scope};
use crate::collection::Rows;
use crate::counters::{Counter, Counters};
use crate::format::keys::{Key, ONODES};
use crate::kvstore::KvStore;

/// It only reads. What is written reaches the device and the key-value store through the engine.
pub(crate) struct Storage {
    device: Arc<dyn BlockDevice>,
    kv: Arc<dyn KvStore>,
    caches: Arc<Caches>,
    counters: Arc<Counters>,
}

impl Storage {
    pub(crate) fn new(
        device: Arc<dyn BlockDevice>,
        kv: Arc<dyn KvStore>,
        caches: Arc<Caches>,
    ) -> Self {
        Self { device, kv, caches, counters: Arc::default() }
    }

    pub(crate) fn device(&self) -> &dyn BlockDevice {
        &*self.device
    }

    pub(crate) fn kv(&self) -> &dyn KvStore {
        &*self.kv
    }

    pub(crate) fn kv_owned(&self) -> Arc<dyn KvStore> {
        self.kv.clone()
    }

    pub(crate) fn caches(&self) -> &Arc<Caches> {
        &self.caches
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.counters
    }

    /// A row, through the cache if it is of a kind that is cached.
    pub(super) fn row(&self, scope: Scope, key: &Key) -> Result<Option<Bytes>> {
        if let Some(known) = self.row_in_memory(scope, key) {
            match known {
                Some(_) => self.counters.add(Counter::RowCacheHits, 1),
                None => self.caches.names().note_miss(),
            }
            return Ok(known);
        }
        self.fetch_row(key).inspect(|value| self.keep_row(scope, key, value.as_ref()))
    }

    /// The row or its absence, if that is known without the key-value store.
    pub(super) fn row_in_memory(&self, scope: Scope, key: &Key) -> Option<Option<Bytes>> {
        if !Caches::holds_rows_like(key) {
            return None;
        }
        self.caches.row(scope, key).map(Some).or_else(|| {
            let is_free = key.prefix == ONODES && self.caches.names().lacks(&key.bytes);
            is_free.then(|| self.counters.add(Counter::NamesRuledOut, 1)).map(|()| None)
        })
    }

    pub(super) fn fetch_row(&self, key: &Key) -> Result<Option<Bytes>> {
        let value = self.kv.get(key.prefix, &key.bytes)?.map(Bytes::from);
        self.counters.add(Counter::RowCacheMisses, Caches::holds_rows_like(key).into());
        if value.is_none() && key.prefix == ONODES {
            self.caches.names().note_miss();
        }
        Ok(value)
    }

    /// Makes later look-ups of missing names cheaper. The caller holds no lock.
    pub(crate) fn fill_name_filter(&self) {
        self.caches.names().fill(&*self.kv);
    }

    /// The caller holds the collection's lock, and no overlay hides the row.
    pub(super) fn keep_row(&self, scope: Scope, key: &Key, value: Option<&Bytes>) {
        if let Some(value) = value.filter(|_| Caches::holds_rows_like(key)) {
            self.caches.set_row(scope, key, Some(value));
        }
    }

    /// The rows of a range within one prefix.
    pub(crate) fn scan(&self, range: Range<Key>) -> Rows<'_> {
        let prefix = range.start.prefix;
        Box::new(self.kv.scan(prefix, &range.start.bytes, Some(&range.end.bytes)).map(move |row| {
            let (key, value) = row?;
            Ok((Key { prefix, bytes: key.into() }, value.into()))
        }))
    }

    /// Does the reads of `io` in this thread.
    pub(crate) fn fetch(&self, io: IoContext) -> blockdev::Result<Vec<AlignedBuf>> {
        if io.is_empty() { Ok(Vec::new()) } else { self.device.run(io) }
    }
}
