//! A workload fitted to a store, and what ends it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use bluestore::blockdev::ALIGNMENT;
use bluestore::{Store, txn};
use indicatif::HumanBytes;

use super::args::{Args, Pattern, Workload};
use crate::console::signals::Signals;

const OBJECT_SIZE: u64 = 4 << 20;
const DEFAULT_OBJECTS: u64 = 64;
/// The share of the free space that new objects may take.
const CREATE_PERCENT: u64 = 90;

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
    pub(super) fn new(args: &Args, workload: Workload, store: &Store) -> Result<Self> {
        let (pattern, size, depth) = workload.shape();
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
            workload,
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

    /// The most writes that `thread` has in flight, as far as the store's default throttle allows.
    pub(super) fn writes_at_once(&self, thread: u64) -> u64 {
        if self.workload.pattern() == Pattern::Read {
            return 0;
        }
        let admitted = txn::Options::default().throttle_bytes / self.size.max(ALIGNMENT as u64);
        self.share(self.depth.min(self.ops_wanted).min(admitted), thread)
    }

    /// How many of `total` things fall to `thread`, when they are dealt out in turn.
    pub(super) fn share(&self, total: u64, thread: u64) -> u64 {
        total / self.threads + u64::from(thread < total % self.threads)
    }
}

/// Why a run is to end early.
#[derive(Default)]
pub(super) struct Stop {
    interrupted: AtomicBool,
    failed: AtomicBool,
}

impl Stop {
    /// Turns SIGINT or SIGTERM into a request to stop. Call it before any other thread starts.
    pub(super) fn on_signal() -> Result<Arc<Self>> {
        let stop = Arc::new(Self::default());
        let shared = stop.clone();
        let interrupt = move || shared.interrupted.store(true, Relaxed);
        Signals::block()?
            .on_first("collections named bench-* may be left", interrupt)
            .map(|()| stop)
    }

    /// Has the other threads stop, since one has failed.
    pub(super) fn fail(&self) {
        self.failed.store(true, Relaxed);
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }

    pub(super) fn is_requested(&self) -> bool {
        self.is_interrupted() || self.failed.load(Relaxed)
    }
}
