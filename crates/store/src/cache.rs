//! The caches of metadata rows (onodes and shards) and of data blocks.
//!
//! They hold only what can be read back from below, so anything may be evicted at any time.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::format::BLOCK;
use crate::format::keys::{Key, ONODES, SHARDS};

/// The memory of an entry besides its key's and value's bytes: its place in the cache's tables,
/// the heap's headers, and the memory of it that the cache keeps after eviction.
const ENTRY_OVERHEAD: u64 = 320;

/// Whose entries these are. Each collection sees only its own, so one cannot meet what another
/// cached of space that has since changed hands; and taking a new scope forgets them all.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Scope(u64);

impl Default for Scope {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

#[derive(Clone)]
struct Memory;

impl Weighter<(Scope, Key), Bytes> for Memory {
    fn weight(&self, (_, key): &(Scope, Key), value: &Bytes) -> u64 {
        ENTRY_OVERHEAD + (key.bytes.len() + value.len()) as u64
    }
}

impl Weighter<(Scope, u64), Bytes> for Memory {
    fn weight(&self, _: &(Scope, u64), _: &Bytes) -> u64 {
        ENTRY_OVERHEAD + BLOCK
    }
}

pub(crate) struct Caches {
    budget: u64,
    rows: Cache<(Scope, Key), Bytes, Memory>,
    blocks: Option<Cache<(Scope, u64), Bytes, Memory>>,
}

impl Caches {
    pub(crate) fn new(budget: u64, cache_data: bool) -> Self {
        // The estimate only sets how many parts each cache has, so that threads seldom meet.
        let items = (budget / BLOCK).min(4096) as usize;
        let blocks = cache_data.then(|| Cache::with_weighter(items, 0, Memory));
        let caches = Self { budget, rows: Cache::with_weighter(items, 0, Memory), blocks };
        caches.rebalance(0);
        caches
    }

    /// Shares out what `others` leave of the budget. Rows get up to half, since a miss of one
    /// delays writes too; blocks get all that rows do not use.
    pub(crate) fn rebalance(&self, others: u64) {
        let ours = self.budget.saturating_sub(others);
        self.rows.set_capacity(ours / 2);
        if let Some(blocks) = &self.blocks {
            blocks.set_capacity(ours.saturating_sub(self.rows.weight()));
        }
    }

    pub(crate) fn holds_rows_like(key: &Key) -> bool {
        [ONODES, SHARDS].contains(&key.prefix)
    }

    pub(crate) fn row(&self, scope: Scope, key: &Key) -> Option<Bytes> {
        self.rows.get(&(scope, key.clone()))
    }

    pub(crate) fn set_row(&self, scope: Scope, key: Key, value: Option<Bytes>) {
        match value {
            Some(value) => self.rows.insert((scope, key), value),
            None => drop(self.rows.remove(&(scope, key))),
        }
    }

    pub(crate) fn block(&self, scope: Scope, address: u64) -> Option<Bytes> {
        self.blocks.as_ref()?.get(&(scope, address))
    }

    /// Keeps a copy, since a slice would keep all of a larger buffer alive.
    pub(crate) fn set_block(&self, scope: Scope, address: u64, data: Option<&[u8]>) {
        match (&self.blocks, data) {
            (Some(blocks), Some(data)) => {
                blocks.insert((scope, address), Bytes::copy_from_slice(data))
            }
            (Some(blocks), None) => drop(blocks.remove(&(scope, address))),
            (None, _) => {}
        }
    }

    /// Whether blocks can be cached without pushing others out.
    pub(crate) fn has_room_for_blocks(&self) -> bool {
        self.blocks.as_ref().is_some_and(|blocks| blocks.weight() < blocks.capacity() / 8 * 7)
    }

    pub(crate) fn row_bytes(&self) -> u64 {
        self.rows.weight()
    }

    pub(crate) fn block_bytes(&self) -> u64 {
        self.blocks.as_ref().map_or(0, Cache::weight)
    }
}
