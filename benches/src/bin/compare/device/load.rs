//! The requests that stand for a workload on the bare device.
//!
//! Writes go one after the other, wherever the workload aims them, as in a store that is one log.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bluestore_benches::interrupt;
use bluestore_blockdev::{AlignedBuf, BlockDevice, FileDevice, IoContext};
use bytes::Bytes;

use crate::workload::{MIXED_READ_PERCENT, OBJECT_SIZE, OBJECTS, Pattern, Workload};

/// The least that a store writes besides the data, to be able to find that again.
pub(super) const RECORD: u64 = 4096;

pub(super) fn noise(len: u64) -> Bytes {
    let mut buffer = AlignedBuf::zeroed(len as usize);
    fastrand::fill(&mut buffer);
    buffer.freeze()
}

pub(super) struct Load {
    pattern: Pattern,
    size: u64,
    /// One for each operation in flight, as a store is given. A single one would stay in the
    /// processor's cache, from where a virtual disk copies it much faster. They are parts of one
    /// allocation, so that they lie in huge pages, as those of the `bluestore` command do.
    buffers: Vec<Bytes>,
    device_bytes: u64,
    pub(super) start: Instant,
    duration: Duration,
    issued: AtomicU64,
    written: AtomicU64,
}

impl Load {
    pub(super) fn new(device: &FileDevice, workload: &Workload, seconds: f64) -> Self {
        let record = if workload.is_latency() { RECORD } else { 0 };
        let len = (workload.size + record) as usize;
        let all = noise((len * workload.depth) as u64);
        Self {
            pattern: workload.pattern,
            size: workload.size,
            buffers: all.chunks(len).map(|part| all.slice_ref(part)).collect(),
            device_bytes: device.geometry().size,
            start: Instant::now(),
            duration: Duration::from_secs_f64(seconds),
            issued: AtomicU64::new(0),
            written: AtomicU64::new(0),
        }
    }

    pub(super) fn issued(&self) -> u64 {
        self.issued.load(Ordering::Relaxed)
    }

    /// The next `ops` operations, until the time is up. Nothing reads what is written, so it does
    /// not matter that requests in flight may overlap.
    pub(super) fn next(&self, ops: usize) -> Option<(IoContext, Then)> {
        // Like a store, it creates no more than fits: a second lap would only overwrite what is
        // still in the device's cache.
        let is_full =
            self.pattern == Pattern::Create && self.issued() * self.size >= self.device_bytes;
        if is_full || self.start.elapsed() >= self.duration || interrupt::check().is_err() {
            return None;
        }
        self.issued.fetch_add(ops as u64, Ordering::Relaxed);
        let reads = match self.pattern {
            Pattern::Read => ops,
            Pattern::Mixed => (0..ops).filter(|_| fastrand::u8(..100) < MIXED_READ_PERCENT).count(),
            Pattern::Serial | Pattern::Create | Pattern::Overwrite => 0,
        };
        let (mut io, size, writes) = (IoContext::new(), self.size, (ops - reads) as u64);
        for _ in 0..reads {
            io.read(fastrand::u64(..OBJECTS * OBJECT_SIZE / size) * size, size as usize);
        }
        // Neighbours in one context join into one request.
        let first = self.written.fetch_add(writes, Ordering::Relaxed);
        for number in first..first + writes {
            let data = &self.buffers[number as usize % self.buffers.len()];
            io.write(number * data.len() as u64 % self.device_bytes, data.clone());
        }
        Some((io, if writes > 0 { Then::Flush } else { Then::GoOn }))
    }
}

/// What must follow a batch before it counts as done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Then {
    Flush,
    GoOn,
}
