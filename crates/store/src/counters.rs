use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::utils::CachePadded;
use strum::{EnumCount, IntoStaticStr, VariantArray};

/// What the store counts. The write paths count when they are staged, even if that then fails.
#[derive(Clone, Copy, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Counter {
    WriteWholeUnits,
    WriteIntoHole,
    WriteInPlace,
    WriteCopyOnWrite,
    WriteDeferredToNewSpace,
    BlobsCompressed,
    BlobsRejected,
    BlobsRewritten,
    CloneSharedBytes,
    CloneCopiedBytes,
    RangeRemovals,
    SpaceWaits,
    RowCacheHits,
    RowCacheMisses,
    DataCacheHits,
    DataCacheMisses,
}

#[derive(Default)]
pub(crate) struct Counters([CachePadded<AtomicU64>; Counter::COUNT]);

impl Counters {
    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.0[counter as usize].fetch_add(amount, Ordering::Relaxed);
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let values = self.0.iter().map(|value| value.load(Ordering::Relaxed));
        Counter::VARIANTS.iter().map(|counter| counter.into()).zip(values)
    }
}
