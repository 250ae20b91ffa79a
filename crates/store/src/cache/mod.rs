//! The caches, and their shares of the budget: rows (onodes and shards), the names that exist, and
//! data, as single blocks and as longer runs.
//!
//! They hold only what can be read back from below, so anything may be evicted at any time. Rows and
//! data lie in [`AlignedBuf`]s, so what one cache gives up can serve another, or leaves the process.

mod names;
mod rows;
mod runs;
mod scope;

use std::hash::BuildHasher;
use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use foldhash::fast::RandomState;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use self::names::NameFilter;
use self::rows::Rows;
pub(crate) use self::runs::CachedRun;
use self::runs::Runs;
pub(crate) use self::scope::Scope;
use crate::blockdev::{AlignedBuf, PoolLimit};
use crate::format::BLOCK;
use crate::format::keys::{Key, NODES, ONODES, ObjectId, SHARDS};

/// The memory of a block besides its bytes: its reference count, on the heap.
const BLOCK_OVERHEAD: u64 = 48;

/// Long reads that start within this of each other count as the same.
const READ_GRAIN: u64 = 128 << 10;

/// Dropped buffers that wait to be used again get one part in this many of the budget.
const POOL_SHARE: u64 = 16;
/// With less, most I/O would cost page faults. More would seldom be used.
const POOL_BYTES: RangeInclusive<u64> = 4 << 20..=64 << 20;

#[derive(Clone)]
struct Memory;

impl Weighter<(Scope, u64), Bytes> for Memory {
    fn weight(&self, _: &(Scope, u64), _: &Bytes) -> u64 {
        BLOCK_OVERHEAD + BLOCK
    }
}

pub(crate) struct Caches {
    /// Without the pool's share.
    budget: u64,
    hasher: RandomState,
    rows: Rows,
    blocks: Option<Cache<(Scope, u64), Bytes, Memory>>,
    runs: Runs,
    names: NameFilter,
    /// Hashes of recent long reads.
    long_reads: Cache<u64, ()>,
    _pool: PoolLimit,
}

impl Caches {
    /// For a store that has so many objects.
    pub(crate) fn new(budget: u64, cache_data: bool, objects: i64) -> Self {
        // The estimate sets how many parts the cache has, so that threads seldom meet, and how
        // many evicted keys it remembers.
        let items = (budget / BLOCK).min(4096) as usize;
        let pool = (budget / POOL_SHARE).min(*POOL_BYTES.end());
        let caches = Self {
            budget: budget - pool,
            hasher: RandomState::default(),
            rows: Rows::new(budget),
            blocks: cache_data.then(|| Cache::with_weighter(items, 0, Memory)),
            runs: Runs::default(),
            names: NameFilter::new(objects, budget / 16),
            long_reads: Cache::new((budget / READ_GRAIN).clamp(16, 1 << 20) as usize),
            _pool: PoolLimit::new(pool.max(*POOL_BYTES.start()) as usize),
        };
        caches.rebalance(0);
        caches
    }

    /// Shares out what `others` leave of the budget. Rows come first, since one is far smaller than
    /// a block and a miss of it delays writes too; data gets all that rows do not use. Of that, runs
    /// can take half from the blocks.
    pub(crate) fn rebalance(&self, others: u64) {
        // These tables do not shrink when blocks are evicted.
        let tables = self.blocks.as_ref().map_or(0, |blocks| blocks.memory_used().total() as u64);
        let ours = self.budget.saturating_sub(others + self.names.memory() + tables);
        self.rows.set_capacity(ours / 8 * 7);
        if let Some(blocks) = &self.blocks {
            let data = ours.saturating_sub(self.rows.memory());
            self.runs.set_capacity(data - blocks.weight().min(data / 2));
            blocks.set_capacity(data.saturating_sub(self.runs.memory()));
        }
    }

    pub(crate) fn names(&self) -> &NameFilter {
        &self.names
    }

    pub(crate) fn holds_rows_like(key: &Key) -> bool {
        [ONODES, SHARDS, NODES].contains(&key.prefix)
    }

    pub(crate) fn row(&self, scope: Scope, key: &Key) -> Option<Bytes> {
        self.rows.get(scope, key)
    }

    pub(crate) fn set_row(&self, scope: Scope, key: &Key, value: Option<&[u8]>) {
        self.rows.set(scope, key, value);
    }

    pub(crate) fn block(&self, scope: Scope, address: u64) -> Option<Bytes> {
        self.blocks.as_ref()?.get(&(scope, address))
    }

    /// Keeps a copy, since a slice would keep all of a larger buffer alive.
    pub(crate) fn set_block(&self, scope: Scope, address: u64, data: &[u8]) {
        if let Some(blocks) = &self.blocks {
            blocks.insert((scope, address), AlignedBuf::copy_of(data).freeze());
        }
    }

    /// For a block that has been overwritten with `data`.
    pub(crate) fn replace_block(&self, scope: Scope, address: u64, data: &[u8]) {
        self.runs.forget(scope, &(address..address + BLOCK));
        self.set_block(scope, address, data);
    }

    /// Notes a long read, and says whether it has been made before. Only then is it worth keeping:
    /// one pass over much data would push out all else.
    pub(crate) fn is_reread(&self, object: ObjectId, offset: u64) -> bool {
        let hash = self.hasher.hash_one((object.0, offset / READ_GRAIN));
        let is_known = self.long_reads.contains_key(&hash);
        if self.blocks.is_some() && !is_known {
            self.long_reads.insert(hash, ());
        }
        is_known
    }

    pub(crate) fn run(&self, scope: Scope, address: u64) -> Option<CachedRun> {
        self.runs.get(scope, address)
    }

    /// `data` must be a whole buffer.
    pub(crate) fn set_run(&self, scope: Scope, address: u64, data: Bytes) {
        self.runs.insert(scope, address, data);
    }

    pub(crate) fn forget_blocks(&self, scope: Scope, extent: Range<u64>) {
        self.runs.forget(scope, &extent);
        if let Some(blocks) = &self.blocks {
            extent
                .step_by(BLOCK as usize)
                .for_each(|address| drop(blocks.remove(&(scope, address))));
        }
    }

    /// Whether blocks can be cached without pushing others out.
    pub(crate) fn has_room_for_blocks(&self) -> bool {
        self.blocks.as_ref().is_some_and(|blocks| blocks.weight() < blocks.capacity() / 8 * 7)
    }

    pub(crate) fn row_bytes(&self) -> u64 {
        self.rows.memory()
    }

    pub(crate) fn block_bytes(&self) -> u64 {
        self.blocks.as_ref().map_or(0, Cache::weight) + self.runs.memory()
    }
}
