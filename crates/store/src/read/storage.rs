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
    counters: Counters,
}

impl Storage {
    pub(crate) fn new(
        device: Arc<dyn BlockDevice>,
        kv: Arc<dyn KvStore>,
        caches: Arc<Caches>,
    ) -> Self {
        Self { device, kv, caches, counters: Counters::default() }
    }

    pub(crate) fn device(&self) -> &dyn BlockDevice {
        &*self.device
    }

    pub(crate) fn kv(&self) -> &dyn KvStore {
        &*self.kv
    }

    pub(crate) fn caches(&self) -> &Arc<Caches> {
        &self.caches
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.counters
    }

    /// A row, through the cache if it is of a kind that is cached.
    pub(super) fn row(&self, scope: Scope, key: &Key) -> Result<Option<Bytes>> {
        if !Caches::holds_rows_like(key) {
            return Ok(self.kv.get(key.prefix, &key.bytes)?.map(Bytes::from));
        }
        if let Some(value) = self.caches.row(scope, key) {
            self.counters.add(Counter::RowCacheHits, 1);
            return Ok(Some(value));
        }
        let names = (key.prefix == ONODES).then(|| self.caches.names());
        let value = if names.is_some_and(|names| names.lacks(&key.bytes)) {
            self.counters.add(Counter::NamesRuledOut, 1);
            None
        } else {
            self.counters.add(Counter::RowCacheMisses, 1);
            self.kv.get(key.prefix, &key.bytes)?.map(Bytes::from)
        };
        if value.is_some() {
            self.caches.set_row(scope, key, value.as_deref());
        } else if let Some(names) = names {
            names.note_miss(&*self.kv);
        }
        Ok(value)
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
