//! Seeing inside: space, figures, and where things are.

use std::ops::Range;

use super::Store;
use crate::blockdev::Traffic;
use crate::device::traffic::{self, Counted};
use crate::ranges::without;
use crate::txn::Metrics;
use crate::{Label, Placement, Result, Statfs};

impl Store {
    /// The use of space.
    pub fn statfs(&self) -> Result<Statfs> {
        self.shared.engine.check()?;
        Ok(self.space_in_use())
    }

    /// How many more bytes the filesystem under a sparse file can give it, which may be fewer than
    /// the store has [free](Statfs::free). On any other device it is `u64::MAX`.
    pub fn room_in_filesystem(&self) -> u64 {
        self.shared.space.room_in_filesystem()
    }

    pub(super) fn space_in_use(&self) -> Statfs {
        Statfs {
            snapshot_space: self.shared.snapshots.kept_bytes(),
            snapshot_memory: self.shared.snapshots.memory_bytes(),
            ..self.shared.space.statfs(self.shared.space.usage())
        }
    }

    /// The device's label.
    pub fn label(&self) -> &Label {
        self.devices.label()
    }

    /// The store's counters and latency histograms, with those of the layers below.
    pub fn metrics(&self) -> Metrics {
        let mut metrics = self.shared.engine.metrics();
        self.shared.storage.counters().add_to(&mut metrics);
        let (kv, pool, caches) = (
            self.shared.storage.kv().stats(),
            self.shared.space.pool(),
            self.shared.storage.caches(),
        );
        let mut counters = vec![
            ("kv_bytes_written", "Bytes that the key-value store wrote.", kv.bytes_written),
            (
                "metadata_repairs",
                "Damaged blocks of metadata that were rebuilt.",
                self.repaired_blocks(),
            ),
            (
                "slow_requests",
                "Device requests that took over `slow_io_ms`.",
                self.slow_requests.count(),
            ),
            ("kv_syncs", "Syncs of the key-value store.", kv.syncs),
            (
                "snapshots_expired",
                "Snapshots that gave way to writers.",
                self.shared.snapshots.expired(),
            ),
        ];
        traffic::MAIN.add_to(&mut metrics, &self.traffic());
        self.db_traffic().inspect(|db| traffic::DB.add_to(&mut metrics, db));
        let mut gauges = vec![
            ("allocator_free_bytes", "Space that can be allocated now.", pool.free_bytes()),
            ("allocator_memory_bytes", "Memory of the allocator.", pool.memory_bytes()),
            ("row_cache_bytes", "Memory of cached onodes and shards.", caches.row_bytes()),
            ("data_cache_bytes", "Memory of cached data blocks.", caches.block_bytes()),
            ("kv_memory_bytes", "Memory of the key-value store.", kv.memory_bytes),
            ("snapshot_memory_bytes", "Memory of snapshots.", self.shared.snapshots.memory_bytes()),
            (
                "snapshot_space_bytes",
                "Free space that snapshots keep.",
                self.shared.snapshots.kept_bytes(),
            ),
        ];
        if let Some(fs) = self.shared.space.metadata().map(|metadata| metadata.usage()) {
            counters.push((
                "bluefs_log_compactions",
                "Rewrites of BlueFS's log.",
                fs.log_compactions,
            ));
            gauges.extend([
                ("bluefs_file_bytes", "Space of RocksDB's files.", fs.files),
                ("bluefs_unprotected_bytes", "Files that have no redundancy yet.", fs.unprotected),
                ("bluefs_log_bytes", "Space of BlueFS's log.", fs.log),
                ("bluefs_spare_bytes", "Space that BlueFS holds and does not use.", fs.spare),
            ]);
        }
        counters.into_iter().for_each(|(name, help, value)| metrics.add_counter(name, help, value));
        gauges.into_iter().for_each(|(name, help, value)| metrics.add_gauge(name, help, value));
        metrics
    }

    /// What this mount has asked of the device, by purpose.
    pub fn traffic(&self) -> Traffic {
        self.counted.traffic()
    }

    /// The same for the db device, if there is one.
    pub fn db_traffic(&self) -> Option<Traffic> {
        self.counted_db.as_ref().map(Counted::traffic)
    }

    /// Empties the latency histograms, for example after a warm-up.
    pub fn reset_latencies(&self) {
        self.shared.engine.reset_latencies();
    }

    /// The free runs of the device in order, as they are after a drain.
    pub fn free_extents(&self) -> Result<impl Iterator<Item = Result<Range<u64>>>> {
        self.drain()?;
        let taken = self.metadata_extents();
        Ok(self.shared.space.freelist().free_extents(self.shared.storage.kv()).flat_map(
            move |extent| match extent {
                Ok(extent) => without(extent, &taken).into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error.into())],
            },
        ))
    }

    /// The runs of the device that BlueFS holds, in order, with the journal if that is among them.
    pub fn metadata_extents(&self) -> Vec<Range<u64>> {
        self.shared.space.with_metadata_extents(<[_]>::to_vec)
    }

    /// Like [`extents`](Self::extents), and says where on the device each run is.
    pub fn placements(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Placement>> {
        self.view(collection).placements(name.as_ref(), range, limit)
    }
}
