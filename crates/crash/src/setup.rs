//! The device and options that a seed stands for.

use std::sync::Arc;

use bluestore::blockdev::{DeviceKind, Geometry};
use bluestore::{CommitMode, MkfsOptions, Options, Parts};
use fastrand::Rng;

use crate::KvKind;
use crate::lifo::LifoAllocator;
use crate::own_parts::OwnParts;
use crate::rig::Hardware;
use crate::stall::SlowTracer;
use crate::workload::{COMPRESSIONS, pick};

/// Each mount draws one value of each.
const MOUNT_OPTIONS: &[(&str, &[&str])] = &[
    ("allocator", &["stupid", "bitmap", "tree", "hybrid"]),
    ("cache_data", &["true", "true", "false"]),
    ("cache_size", &["0", "128k", "16M"]),
    ("deferred_batch_ops", &["1", "3", "64"]),
    ("discard", &["true", "false"]),
    ("finalize_threads", &["1", "1", "3"]),
    ("gather_bytes", &["0", "8k", "64k"]),
    ("max_delay_ms", &["0", "1", "50"]),
    ("prefer_deferred_size", &["0", "0", "16k", "1M"]),
    ("step_size", &["256k", "256k", "128M"]),
    ("sync_submit", &["true", "false"]),
    ("throttle_bytes", &["1", "64k", "64M", "64M"]),
    ("throttle_deferred_bytes", &["1", "32k", "64M", "64M"]),
];

/// For the long header, and for RocksDB and its reserve.
const ROOM_FOR_ROCKSDB: u64 = 14 << 20;

const OWN_KV_SIZE: u64 = 1 << 30;

type Adjust<T> = Arc<dyn Fn(&mut T) + Send + Sync>;

/// Draws options from the seed, and lets the harness's user overrule them.
#[derive(Clone, Default)]
pub(crate) struct Setup {
    pub(crate) kv: KvKind,
    pub(crate) mkfs: Option<Adjust<MkfsOptions>>,
    pub(crate) mounts: Option<Adjust<Options>>,
    pub(crate) own: OwnParts,
    /// Allocation units on top of what the seed chooses.
    pub(crate) room: u64,
    /// The seed then chooses no option.
    pub(crate) uses_defaults: bool,
}

impl Setup {
    /// Whether RocksDB is on the device.
    fn has_rocksdb(&self) -> bool {
        self.kv != KvKind::Simulated
    }

    /// A number of I/Os that most likely falls within a mount. BlueFS compacts its log early in one.
    pub(crate) fn ios_into_mount(&self, rng: &mut Rng) -> u64 {
        let most =
            if self.has_rocksdb() || self.own.kv.is_some() { pick(rng, &[50, 150]) } else { 12 };
        rng.u64(..most)
    }

    pub(crate) fn mkfs_options(&self, rng: &mut Rng) -> MkfsOptions {
        let (mut options, mut ring) = (MkfsOptions::default(), None);
        if !self.uses_defaults {
            options.commit = pick(rng, &[CommitMode::Journal, CommitMode::KvLog]);
            options.allocation_unit = pick(rng, &[4, 4, 4, 8, 16, 32, 64]) << 10;
            options.compression = pick(rng, &COMPRESSIONS);
            ring = Some(pick(rng, &[64, 64, 256]) << 10);
        }
        self.mkfs.iter().for_each(|adjust| adjust(&mut options));
        if options.commit == CommitMode::Journal {
            options.journal_size = options.journal_size.or(ring);
        }
        options
    }

    /// Devices so small that freed space is soon used again.
    pub(crate) fn hardware(&self, rng: &mut Rng, mkfs: &MkfsOptions) -> Hardware {
        let metadata = if self.has_rocksdb() { ROOM_FOR_ROCKSDB } else { 0 };
        let main = geometry(rng, mkfs, metadata + self.room * mkfs.allocation_unit);
        let db = (self.has_rocksdb() && !self.uses_defaults && rng.bool())
            .then(|| geometry(rng, mkfs, ROOM_FOR_ROCKSDB));
        let medium = Geometry::new(OWN_KV_SIZE, 4096, DeviceKind::Flash).ok();
        let db = if self.own.kv.is_some() { medium } else { db };
        Hardware { kv: self.kv, main, db }
    }

    pub(crate) fn mount_options(&self, rng: &mut Rng) -> Options {
        let mut options = Options::default();
        if !self.uses_defaults {
            for (name, values) in MOUNT_OPTIONS {
                options.set(name, pick(rng, values)).expect("the table holds valid options");
            }
        }
        if rng.u8(..3) == 0 {
            options.engine.tracer = Some(Arc::new(SlowTracer::new(rng.fork())));
        }
        self.mounts.iter().for_each(|adjust| adjust(&mut options));
        options
    }

    /// Unless the user has brought an allocator, this sometimes adds a [`LifoAllocator`].
    pub(crate) fn complete(&self, parts: Parts, options: &mut Options, rng: &mut Rng) -> Parts {
        if self.own.allocator.is_some() || self.uses_defaults || rng.u8(..3) != 0 {
            return parts;
        }
        // Writes that are cut from a run would not get what was freed last.
        options.allocate_ahead = 0;
        let kind = options.allocator;
        parts.allocator(move |geometry| Box::new(LifoAllocator::new(kind.build(geometry))))
    }
}

fn geometry(rng: &mut Rng, mkfs: &MkfsOptions, extra: u64) -> Geometry {
    let data = extra + pick(rng, &[512 << 10, 1 << 20, 2 << 20]) + 8 * mkfs.allocation_unit;
    // By default, the journal takes a sixteenth of the device.
    let journal = mkfs.journal_size.unwrap_or(if mkfs.commit == CommitMode::Journal {
        data / 15 / 4096 * 4096
    } else {
        0
    });
    let size = data + journal + rng.u64(..16) * 4096;
    Geometry::new(size, pick(rng, &[512, 4096, 4096]), DeviceKind::Flash)
        .expect("both sizes are valid")
}
