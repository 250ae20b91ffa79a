//! Tells that no object has a name, without asking the key-value store.
//!
//! Creating an object starts with a look-up that finds nothing, and that look-up is the costliest
//! part. So a Bloom filter holds the key of every onode that no overlay hides. A filter can say "no"
//! only once it has seen them all. It is filled from a scan, a little for each miss, so a store that
//! has few misses never pays for one. The scan is left to a later call that has no collection locked.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use bluestore_sync::{Mutex, RwLock};
use foldhash::quality::FixedState;

use crate::format::keys::ONODES;
use crate::kvstore::{self, KvStore};

/// A filter has a byte for each name that it is made for. When full, it is wrong once in 30.
const BITS_PER_NAME: u64 = 8;
const HASHES: u32 = 4;

/// A new filter is made for this many times the objects that there are.
const HEADROOM: u64 = 4;
/// And for at least one in this many of the most names, so that a young store seldom outgrows it.
const SMALLEST_SHARE: u64 = 32;

/// Each scan costs a seek, so it waits for the fewest of these. The most bound one caller's delay.
const MISSES_PER_SCAN: Range<u64> = 16..256;
/// Scanning these costs about as much as the miss that pays for them.
const ROWS_PER_MISS: u64 = 16;

pub(crate) struct NameFilter {
    most_names: u64,
    objects: AtomicI64,
    /// Those that no scan has been done for.
    misses: AtomicU64,
    filters: RwLock<Filters>,
    /// Where the scan for the next filter goes on. Locked before `filters`.
    cursor: Mutex<Vec<u8>>,
}

#[derive(Default)]
struct Filters {
    whole: Option<Arc<Bloom>>,
    /// It gets all names that are added, while the scan gives it the older ones.
    next: Option<Arc<Bloom>>,
}

/// All bits of a name lie in one word, so it costs one miss of the processor's cache.
struct Bloom {
    words: Vec<AtomicU64>,
    capacity: u64,
    /// Removed names stay, and count.
    names: AtomicU64,
}

impl Bloom {
    fn new(capacity: u64) -> Self {
        let words = (0..=capacity * BITS_PER_NAME / 64).map(|_| AtomicU64::new(0)).collect();
        Self { words, capacity, names: AtomicU64::new(0) }
    }

    fn bits_of(&self, key: &[u8]) -> (&AtomicU64, u64) {
        let hash = FixedState::default().hash_one(key);
        let word = (u128::from(hash) * self.words.len() as u128) >> 64;
        (
            &self.words[word as usize],
            (0..HASHES).fold(0, |bits, nth| bits | 1 << ((hash >> (6 * nth)) & 63)),
        )
    }

    fn lacks(&self, key: &[u8]) -> bool {
        let (word, bits) = self.bits_of(key);
        word.load(Relaxed) & bits != bits
    }

    fn add(&self, key: &[u8]) {
        let (word, bits) = self.bits_of(key);
        if word.load(Relaxed) & bits != bits {
            word.fetch_or(bits, Relaxed);
            self.names.fetch_add(1, Relaxed);
        }
    }

    fn has_room(&self) -> bool {
        self.names.load(Relaxed) < self.capacity
    }
}

impl NameFilter {
    /// For a store of so many objects. One filter takes up to `memory` bytes.
    pub(super) fn new(objects: i64, memory: u64) -> Self {
        let (misses, filters, cursor) = Default::default();
        let most_names = memory * 8 / BITS_PER_NAME;
        Self { most_names, objects: objects.into(), misses, filters, cursor }
    }

    /// Whether the key-value store is sure to have no onode under `key`, or an overlay to hide it.
    pub(crate) fn lacks(&self, key: &[u8]) -> bool {
        self.filters.read().whole.as_ref().is_some_and(|it| it.lacks(key))
    }

    /// Call this once the key-value store has the onode, and before the overlay lets go of it.
    pub(crate) fn add(&self, key: &[u8]) {
        let Filters { whole, next } = &*self.filters.read();
        whole.iter().chain(next).for_each(|filter| filter.add(key));
    }

    /// Call this when onodes have reached the key-value store past the overlays, before anyone looks.
    pub(crate) fn forget(&self) {
        *self.filters.write() = Filters::default();
    }

    pub(crate) fn count_objects(&self, change: i64) {
        if change != 0 {
            self.objects.fetch_add(change, Relaxed);
        }
    }

    pub(super) fn memory(&self) -> u64 {
        let Filters { whole, next } = &*self.filters.read();
        whole.iter().chain(next).map(|filter| filter.capacity * BITS_PER_NAME / 8).sum()
    }

    /// Notes a look-up that found no onode.
    pub(crate) fn note_miss(&self) {
        self.misses.fetch_add(1, Relaxed);
    }

    /// Works on the next filter for as long as the misses have paid for. The caller holds no lock.
    pub(crate) fn fill(&self, kv: &dyn KvStore) {
        if self.misses.load(Relaxed) < MISSES_PER_SCAN.start {
            return;
        }
        let Some(mut cursor) = self.cursor.try_lock() else { return };
        let misses = self.misses.load(Relaxed).min(MISSES_PER_SCAN.end);
        self.misses.fetch_sub(misses, Relaxed);
        let rows = (misses * ROWS_PER_MISS) as usize;
        let Some(next) = self.next_filter(&mut cursor) else { return };
        // After an error the scan goes on from the same place. Whoever needs that row will hear.
        if matches!(scan_some(kv, &mut cursor, rows, &next), Ok(Scan::Ended)) {
            let mut filters = self.filters.write();
            if let Some(whole) = filters.next.take_if(|current| Arc::ptr_eq(current, &next)) {
                filters.whole = Some(whole);
            }
        }
    }

    /// The filter that is being filled, or a new one if that is called for.
    fn next_filter(&self, cursor: &mut Vec<u8>) -> Option<Arc<Bloom>> {
        let filters = self.filters.read();
        if filters.next.is_some() || filters.whole.as_ref().is_some_and(|it| it.has_room()) {
            return filters.next.clone();
        }
        drop(filters);
        let objects = self.objects.load(Relaxed).max(0) as u64;
        let fewest = self.most_names / SMALLEST_SHARE;
        let capacity = objects.saturating_mul(HEADROOM).clamp(fewest, self.most_names);
        // One that would soon be full is not worth its scan.
        let next = (capacity / 3 * 2 > objects).then(|| Arc::new(Bloom::new(capacity)))?;
        cursor.clear();
        Some(self.filters.write().next.insert(next).clone())
    }
}

enum Scan {
    GoesOn,
    Ended,
}

fn scan_some(
    kv: &dyn KvStore,
    cursor: &mut Vec<u8>,
    most: usize,
    filter: &Bloom,
) -> kvstore::Result<Scan> {
    let mut rows = kv.scan(ONODES, cursor, None);
    for row in rows.by_ref().take(most) {
        filter.add(&row?.0);
    }
    let Some(row) = rows.next() else { return Ok(Scan::Ended) };
    *cursor = row?.0;
    Ok(Scan::GoesOn)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::kvstore::{Batch, MemKv};

    #[test]
    fn no_name_is_ever_denied_while_filters_grow_and_most_others_are() {
        let (kv, filter) = (MemKv::new(crate::merge_router()), NameFilter::new(0, 1 << 20));
        let (mut rng, mut names) = (fastrand::Rng::with_seed(1), BTreeSet::new());
        for nth in 0..40_000 {
            let (name, mut batch) = (rng.u64(..).to_be_bytes(), Batch::new());
            filter.note_miss();
            filter.fill(&kv);
            batch.set(ONODES, &name, &[]);
            kv.submit(&batch).unwrap();
            filter.count_objects(1);
            // Some come past the overlay, one of them in the middle of a scan.
            if [5000, 5100].contains(&nth) {
                filter.forget()
            } else {
                filter.add(&name)
            }
            names.insert(name);
            if nth % 500 == 0 {
                assert!(!names.iter().any(|name| filter.lacks(name)), "at {nth}");
            }
        }
        let denied = (0..1000).filter(|_| filter.lacks(&rng.u64(..).to_be_bytes())).count();
        assert!(denied > 950 && filter.memory() <= 5 * 40_000, "{denied}, {}", filter.memory());
    }
}
