//! What the store counts.

use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::utils::CachePadded;
use strum::{EnumCount, EnumMessage, IntoStaticStr, VariantArray};

use crate::txn::Metrics;
use crate::{Error, ErrorKind, blockdev};

/// The comment on each is its help text. Writes count when they are staged, even if that then fails.
#[derive(Clone, Copy, EnumCount, EnumMessage, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Counter {
    /// Parts of writes that put whole units in new space.
    WriteWholeUnits,
    /// Parts of writes that filled part of a unit that was a hole.
    WriteIntoHole,
    /// Parts of writes that were deferred over the old bytes.
    WriteInPlace,
    /// Parts of writes that copied a shared or compressed unit.
    WriteCopyOnWrite,
    /// Parts of writes that were deferred although they went to new space.
    WriteDeferredToNewSpace,
    /// Writes that went into the onode.
    WriteInline,
    /// Objects whose bytes moved from the onode to the device.
    InlineMovedOut,
    /// Objects that gave up their blocks for bytes in the onode.
    InlineMovedIn,
    /// Blobs that were written compressed.
    BlobsCompressed,
    /// Blobs that did not compress well enough.
    BlobsRejected,
    /// Mostly overwritten blobs whose rest was written out plainly.
    BlobsRewritten,
    /// Bytes that clones shared.
    CloneSharedBytes,
    /// Bytes that clones had to copy.
    CloneCopiedBytes,
    /// Removals of so many rows that they became one range.
    RangeRemovals,
    /// Nodes and shards that were copied, since their object shared them with a clone.
    SharedMapCopies,
    /// Steps in which large objects were removed or cut.
    LargeObjectSteps,
    /// Bytes that the mover wrote anew.
    MovedBytes,
    /// Allocations that waited for freed space to come back.
    SpaceWaits,
    /// Zeros written to the holes of a sparse file, ahead of small commits.
    ZeroedAheadBytes,
    /// Onodes and shards that were found in the cache.
    RowCacheHits,
    /// Onodes and shards that were looked up in the key-value store.
    RowCacheMisses,
    /// Names that were known to be free without a look-up.
    NamesRuledOut,
    /// Data blocks that were found in memory.
    DataCacheHits,
    /// Data blocks that were read from the device.
    DataCacheMisses,
    /// Reads of data that failed a checksum.
    ChecksumErrors,
    /// Reads of data that got an I/O error.
    ReadErrors,
    /// Damaged rows that a scrub has met.
    ScrubDamagedRows,
    /// Steps of a scrub whose read failed, and was tried again block by block.
    ScrubRetries,
    /// Blocks that a scrub could not read in any attempt.
    ScrubDamagedBlocks,
}

#[derive(Default)]
pub(crate) struct Counters([CachePadded<AtomicU64>; Counter::COUNT]);

impl Counters {
    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.0[counter as usize].fetch_add(amount, Ordering::Relaxed);
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Ordering::Relaxed)
    }

    pub(crate) fn count_failed_read(&self, error: &Error) {
        match error.kind() {
            ErrorKind::Checksum { .. } => self.add(Counter::ChecksumErrors, 1),
            ErrorKind::Device(blockdev::Error::Read { .. }) => self.add(Counter::ReadErrors, 1),
            _ => {}
        }
    }

    pub(crate) fn add_to(&self, metrics: &mut Metrics) {
        for (counter, value) in Counter::VARIANTS.iter().zip(&self.0) {
            let help = counter.get_documentation().unwrap_or_default();
            metrics.add_counter(counter.into(), help, value.load(Ordering::Relaxed));
        }
    }
}
