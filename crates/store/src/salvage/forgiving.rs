//! A device on which what cannot be read is zeros.
//!
//! One bad sector would otherwise fail a read of the whole journal, or of a whole table. Everything
//! has a checksum, so the zeros are then found as damage of just that block.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::blockdev::{
    AlignedBuf, BlockDevice, Completion, Error, Geometry, IoContext, Request, Result,
};
use crate::format::BLOCK;
use crate::ranges::{intersection, round_outward};

/// Only for reading: it goes under a [`CopyOnWriteDevice`](crate::blockdev::CopyOnWriteDevice).
pub(super) struct Forgiving {
    device: Arc<dyn BlockDevice>,
    size: u64,
    /// Without it, a read within the device fails as it did there.
    unreadable: Option<Unreadable>,
}

/// Counts the blocks that were taken for zeros. Clones count together.
#[derive(Clone, Debug, Default)]
pub(super) struct Unreadable(Arc<AtomicU64>);

impl Unreadable {
    /// What `read` returns, and how many such blocks it met.
    pub(super) fn during<T>(&self, read: impl FnOnce() -> T) -> (T, u64) {
        let before = self.0.load(Ordering::Relaxed);
        (read(), self.0.load(Ordering::Relaxed) - before)
    }
}

impl Forgiving {
    /// A device of less than `size` bytes seems to have that many.
    pub(super) fn new(device: Arc<dyn BlockDevice>, size: u64, unreadable: Unreadable) -> Self {
        Self { unreadable: Some(unreadable), ..Self::padding(device, size) }
    }

    /// Forgives only that the device is too short.
    pub(super) fn padding(device: Arc<dyn BlockDevice>, size: u64) -> Self {
        Self { size: size.max(device.geometry().size), device, unreadable: None }
    }

    fn read(&self, range: Range<u64>) -> Result<AlignedBuf> {
        if let Some(whole) = self.try_read(&range)? {
            return Ok(whole);
        }
        let mut buffer = AlignedBuf::zeroed((range.end - range.start) as usize);
        for start in round_outward(&range, BLOCK).step_by(BLOCK as usize) {
            let block = intersection(&(start..start + BLOCK), &range);
            if let Some(bytes) = self.try_read(&block)? {
                buffer[(block.start - range.start) as usize..][..bytes.len()]
                    .copy_from_slice(&bytes);
            } else if let Some(unreadable) = &self.unreadable {
                unreadable.0.fetch_add(1, Ordering::Relaxed);
            }
        }
        Ok(buffer)
    }

    fn try_read(&self, range: &Range<u64>) -> Result<Option<AlignedBuf>> {
        if range.end > self.device.geometry().size {
            return Ok(None);
        }
        let mut io = IoContext::new();
        io.read(range.start, (range.end - range.start) as usize);
        match self.device.run(io) {
            Err(Error::Read { .. }) if self.unreadable.is_some() => Ok(None),
            outcome => Ok(outcome?.pop()),
        }
    }
}

impl BlockDevice for Forgiving {
    fn geometry(&self) -> Geometry {
        let mut geometry = self.device.geometry();
        geometry.size = self.size;
        geometry
    }

    // The reads are done here, and the device's thread only delivers them.
    fn submit(&self, io: IoContext, done: Completion) {
        let outcome = self.run(io);
        self.device.submit(IoContext::new(), Box::new(|_| done(outcome)));
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        let read = |request: &Request| match request {
            Request::Read { .. } => self.read(request.range()),
            Request::Write { .. } => unreachable!("writes stay in the memory above"),
        };
        io.requests().iter().map(read).collect()
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn discard(&self, _: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.device.submit(IoContext::new(), Box::new(|_| done()));
    }
}
