//! The requests that stand for a workload on the bare device.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bluestore_benches::interrupt;
use bluestore_blockdev::{AlignedBuf, BlockDevice, FileDevice, IoContext};
use bytes::Bytes;

use crate::workload::{MIXED_READ_PERCENT, OBJECT_SIZE, OBJECTS, Pattern, Workload};

pub(super) fn noise(len: u64) -> Bytes {
    let mut buffer = AlignedBuf::zeroed(len as usize);
    fastrand::fill(&mut buffer);
    buffer.freeze()
}

pub(super) struct Load {
    pattern: Pattern,
    size: u64,
    /// One for each operation in flight, as a store is given. A single one would stay in the
    /// processor's cache, from where a virtual disk copies it much faster.
    buffers: Vec<Bytes>,
    device_bytes: u64,
    pub(super) start: Instant,
    duration: Duration,
    issued: AtomicU64,
}

impl Load {
    pub(super) fn new(device: &FileDevice, workload: &Workload, seconds: f64) -> Self {
        Self {
            pattern: workload.pattern,
            size: workload.size,
            buffers: (0..workload.depth).map(|_| noise(workload.size)).collect(),
            device_bytes: device.geometry().size,
            start: Instant::now(),
            duration: Duration::from_secs_f64(seconds),
            issued: AtomicU64::new(0),
        }
    }

    pub(super) fn issued(&self) -> u64 {
        self.issued.load(Ordering::Relaxed)
    }

    /// The next `ops` operations, until the time is up. Nothing reads what is written, so it does
    /// not matter that requests in flight may overlap.
    pub(super) fn next(&self, ops: usize) -> Option<IoContext> {
        // Like a store, it creates no more than fits: a second lap would only overwrite what is
        // still in the device's cache.
        let is_full =
            self.pattern == Pattern::Create && self.issued() * self.size >= self.device_bytes;
        if is_full || self.start.elapsed() >= self.duration || interrupt::check().is_err() {
            return None;
        }
        let first = self.issued.fetch_add(ops as u64, Ordering::Relaxed);
        let (mut io, size) = (IoContext::new(), self.size);
        let random = || fastrand::u64(..OBJECTS * OBJECT_SIZE / size) * size;
        for number in first..first + ops as u64 {
            let data = || self.buffers[number as usize % self.buffers.len()].clone();
            match self.pattern {
                // The data, and elsewhere a record of it.
                Pattern::Serial => {
                    let half = self.device_bytes / 2;
                    io.write(number * size % half, data());
                    io.write(number * size % half + half, data());
                }
                // Neighbours in one context join into one request.
                Pattern::Create => io.write(number * size % self.device_bytes, data()),
                Pattern::Read => io.read(random(), size as usize),
                Pattern::Mixed if fastrand::u8(..100) < MIXED_READ_PERCENT => {
                    io.read(random(), size as usize);
                }
                Pattern::Overwrite | Pattern::Mixed => io.write(random(), data()),
            }
        }
        Some(io)
    }
}
