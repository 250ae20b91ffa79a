//! Notices a device that stalls.
//!
//! Only flushes, and the requests that a thread waits for, are timed. Every commit and every scrub
//! makes those, and timing them allocates nothing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::devices::Device;
use crate::blockdev::{AlignedBuf, BlockDevice, Completion, Geometry, IoContext, Purpose, Result};

/// A submission gets the limit once more for each of these.
const BYTES_IN_LIMIT: u64 = 32 << 20;

/// Counts the requests that take longer than a limit. Clones count together.
#[derive(Clone)]
pub(crate) struct SlowRequests {
    limit: Duration,
    count: Arc<AtomicU64>,
}

impl SlowRequests {
    pub(crate) fn new(limit: Duration) -> Self {
        Self { limit, count: Arc::default() }
    }

    pub(crate) fn watch(&self, device: &mut Device) {
        *device = Arc::new(Timed { device: device.clone(), slow: self.clone() });
    }

    pub(crate) fn count(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }

    fn time<T>(&self, bytes: u64, request: impl FnOnce() -> T) -> T {
        let (started, outcome) = (Instant::now(), request());
        if started.elapsed() > self.limit.saturating_mul(1 + (bytes / BYTES_IN_LIMIT) as u32) {
            self.count.fetch_add(1, Ordering::Relaxed);
        }
        outcome
    }
}

struct Timed {
    device: Device,
    slow: SlowRequests,
}

impl BlockDevice for Timed {
    fn geometry(&self) -> Geometry {
        self.device.geometry()
    }

    fn submit(&self, io: IoContext, done: Completion) {
        self.device.submit(io, done);
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        let bytes = io.requests().iter().map(|it| it.range()).map(|it| it.end - it.start).sum();
        self.slow.time(bytes, || self.device.run(io))
    }

    fn flush(&self) -> Result<()> {
        self.flush_for(Purpose::Other)
    }

    fn flush_for(&self, purpose: Purpose) -> Result<()> {
        self.slow.time(0, || self.device.flush_for(purpose))
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.device.discard(extents, done);
    }

    fn preallocate(&self, extents: &[Range<u64>]) -> Result<()> {
        self.device.preallocate(extents)
    }
}
