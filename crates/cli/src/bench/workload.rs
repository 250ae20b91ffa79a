//! The workloads, and how one is fitted to a store.

use std::time::Duration;

use anyhow::{Result, ensure};
use bluestore::Store;
use clap::ValueEnum;
use indicatif::HumanBytes;

use super::Args;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const OBJECT_SIZE: u64 = 4 * MIB;
const DEFAULT_OBJECTS: u64 = 64;
/// The share of the free space that new objects may take.
const CREATE_PERCENT: u64 = 90;

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Workload {
    /// One 4 KiB write to a new object at a time, with a 2 ms pause between
    #[value(name = "serial-4k")]
    Serial4k,
    /// Random 4 KiB overwrites, at depth 1024
    #[value(name = "rand-4k")]
    Rand4k,
    /// Random 512-byte overwrites, which are deferred, at depth 1024
    #[value(name = "rand-512")]
    Rand512,
    /// Random 64 KiB overwrites, at depth 512
    #[value(name = "rand-64k")]
    Rand64k,
    /// New objects of 4 KiB, at depth 1024
    #[value(name = "create-4k")]
    Create4k,
    /// New objects of 4 MiB, at depth 16
    #[value(name = "create-4m")]
    Create4m,
    /// Random 4 KiB reads from the device, at depth 32
    #[value(name = "read-4k")]
    Read4k,
    /// Random 4 MiB reads from the device, at depth 8
    #[value(name = "read-4m")]
    Read4m,
    /// Random 4 KiB operations, 70% reads from the device and 30% overwrites, at depth 64
    Mixed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pattern {
    Serial,
    Create,
    Overwrite,
    Read,
    Mixed,
}

impl Workload {
    /// The pattern, with its default size and depth.
    fn shape(self) -> (Pattern, u64, u64) {
        match self {
            Self::Serial4k => (Pattern::Serial, 4 * KIB, 1),
            Self::Rand4k => (Pattern::Overwrite, 4 * KIB, 1024),
            Self::Rand512 => (Pattern::Overwrite, 512, 1024),
            Self::Rand64k => (Pattern::Overwrite, 64 * KIB, 512),
            Self::Create4k => (Pattern::Create, 4 * KIB, 1024),
            Self::Create4m => (Pattern::Create, 4 * MIB, 16),
            Self::Read4k => (Pattern::Read, 4 * KIB, 32),
            Self::Read4m => (Pattern::Read, 4 * MIB, 8),
            Self::Mixed => (Pattern::Mixed, 4 * KIB, 64),
        }
    }

    pub(super) fn pattern(self) -> Pattern {
        self.shape().0
    }

    pub(super) fn name(self) -> String {
        self.to_possible_value().expect("no workload is hidden").get_name().to_owned()
    }
}

impl Pattern {
    pub(super) fn reads(self) -> bool {
        matches!(self, Self::Read | Self::Mixed)
    }

    pub(super) fn creates(self) -> bool {
        matches!(self, Self::Serial | Self::Create)
    }
}

/// A workload with every choice made.
pub(super) struct Plan {
    pub(super) workload: Workload,
    pub(super) size: u64,
    pub(super) depth: u64,
    pub(super) threads: u64,
    pub(super) collections: u64,
    /// The working set: objects `0..objects`. New ones are numbered from there on.
    pub(super) objects: u64,
    pub(super) object_size: u64,
    pub(super) duration: Duration,
    /// The most operations that the user wants, and the most that there is space for.
    pub(super) ops_wanted: u64,
    pub(super) ops_that_fit: u64,
}

impl Plan {
    pub(super) fn new(args: &Args, store: &Store) -> Result<Self> {
        let (pattern, size, depth) = args.workload.shape();
        let size = args.size.unwrap_or(size);
        let (space, unit) = (store.statfs()?, store.label().allocation_unit);
        let object_size = OBJECT_SIZE.max(size).next_multiple_of(unit);

        let objects = match (args.objects, args.fill) {
            (Some(objects), _) => objects,
            (_, Some(percent)) => (space.total / 100 * percent / object_size).max(1),
            _ if pattern.creates() => 0,
            _ => DEFAULT_OBJECTS.min(space.free / 2 / object_size).max(args.threads),
        };
        ensure!(
            pattern.creates() || objects >= args.threads,
            "each thread needs an object of its own, and the working set has {objects}"
        );
        // Even an overwrite needs new space before it frees the old.
        let per_write = size.next_multiple_of(unit);
        let headroom = 2 * args.threads * per_write;
        let needed = objects.saturating_mul(object_size).saturating_add(headroom);
        ensure!(
            needed <= space.free,
            "this run needs {} and the store has {} free; use a larger store, or less of \
             --fill, --objects, --size or --threads",
            HumanBytes(needed),
            HumanBytes(space.free)
        );
        let left = (space.free - objects * object_size) / per_write;

        Ok(Self {
            workload: args.workload,
            size,
            depth: args.depth.unwrap_or(depth).max(args.threads),
            threads: args.threads,
            collections: args.collections,
            objects,
            object_size,
            duration: args.seconds,
            ops_wanted: args.ops.unwrap_or(u64::MAX),
            ops_that_fit: if pattern.creates() { left * CREATE_PERCENT / 100 } else { u64::MAX },
        })
    }

    /// How many of `total` things fall to `thread`, when they are dealt out in turn.
    pub(super) fn share(&self, total: u64, thread: u64) -> u64 {
        total / self.threads + u64::from(thread < total % self.threads)
    }
}
