//! The use of space, as a caller sees it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::bluefs;
use crate::format::usage::Usage;

/// The use of space, in bytes, with every submitted transaction counted in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statfs {
    /// The space for data: the device without its labels, its journal and `metadata`.
    pub total: u64,
    /// What can still be allocated. Data can fill all of it, less the metadata for that data.
    pub free: u64,
    /// What holds data. Shared space counts once.
    pub allocated: u64,
    /// The bytes of all objects that are not in holes. Each clone counts.
    pub stored: u64,
    /// What compressed data takes, before it is rounded up to allocation units.
    pub compressed: u64,
    /// What compressed data takes.
    pub compressed_allocated: u64,
    /// The part of `stored` that is compressed.
    pub compressed_original: u64,
    /// How many objects there are.
    pub objects: u64,
    /// What BlueFS holds of the main device: RocksDB's files, and a reserve for them to grow. It
    /// is 0 if the key-value store is your own.
    pub metadata: u64,
    /// What RocksDB's files and BlueFS's log take, on both devices.
    pub metadata_used: u64,
    /// The part of `metadata_used` that is on the main device because the db device was full.
    pub metadata_spilled: u64,
    /// The part of `free` that snapshots keep. They expire if a writer needs it.
    pub snapshot_space: u64,
    /// The memory in which snapshots keep old metadata.
    pub snapshot_memory: u64,
}

impl Statfs {
    pub(crate) fn new(usage: Usage, data: &Range<u64>, bluefs: Option<bluefs::Usage>) -> Self {
        // Only damaged statistics are below zero.
        let count = |lane: i64| lane.max(0) as u64;
        let of_bluefs = |field: fn(&bluefs::Usage) -> u64| bluefs.as_ref().map_or(0, field);
        let metadata = of_bluefs(|usage| usage.owned_on_main);
        let total = (data.end - data.start).saturating_sub(metadata);
        Self {
            total,
            free: total.saturating_sub(count(usage.allocated)),
            allocated: count(usage.allocated),
            stored: count(usage.stored),
            compressed: count(usage.compressed),
            compressed_allocated: count(usage.compressed_allocated),
            compressed_original: count(usage.compressed_original),
            objects: count(usage.objects),
            metadata,
            metadata_used: of_bluefs(|usage| usage.files + usage.log),
            metadata_spilled: of_bluefs(|usage| usage.spilled),
            snapshot_space: 0,
            snapshot_memory: 0,
        }
    }
}
