//! Where space comes from, and goes back to.

use std::ops::Range;

use bluestore_allocator::{Allocator, Request};
use bluestore_blockdev::Purpose;
use parking_lot::Mutex;

use crate::extent::round_down;

/// The keeper of the main device's free space. It must not call into the file system.
///
/// Only the file system's log records who owns what. So after a mount, the source's free space
/// must leave out what [`BlueFs::with_owned`](crate::BlueFs::with_owned) shows.
pub trait SpaceSource: Send + Sync {
    /// Hands over up to `len` bytes that may be overwritten at once, in extents of whole units.
    /// They may be single units, and there may be none.
    fn take(&self, len: u64) -> Vec<Range<u64>>;

    /// About how much [`take`](Self::take) could hand over now.
    fn available(&self) -> u64;

    /// Receives extents that the file system has durably given up, and that nobody is reading.
    fn give(&self, extents: &[Range<u64>]);
}

/// A [`SpaceSource`] over an [`Allocator`] whose block size is the volume's unit.
#[derive(derive_more::Debug)]
#[debug("AllocatorSource")]
pub struct AllocatorSource(Mutex<Box<dyn Allocator>>);

impl AllocatorSource {
    /// Offers all that is free in `allocator`.
    pub fn new(allocator: Box<dyn Allocator>) -> Self {
        Self(Mutex::new(allocator))
    }

    /// Lends the allocator to the device's other users.
    pub fn with_allocator<T>(&self, action: impl FnOnce(&mut dyn Allocator) -> T) -> T {
        action(&mut **self.0.lock())
    }
}

impl SpaceSource for AllocatorSource {
    fn take(&self, len: u64) -> Vec<Range<u64>> {
        let mut allocator = self.0.lock();
        let len = round_down(len.min(allocator.free_bytes()), allocator.geometry().block_size());
        allocator
            .allocate(Request::new(len).hint(0).tag(Purpose::BlueFsReserve))
            .unwrap_or_default()
    }

    fn available(&self) -> u64 {
        self.0.lock().free_bytes()
    }

    /// # Panics
    /// If the allocator has any of the space as free, or does not reach that far.
    fn give(&self, extents: &[Range<u64>]) {
        let mut allocator = self.0.lock();
        for extent in extents {
            allocator.release(extent.clone()).expect("what the file system owns is not free");
        }
    }
}
