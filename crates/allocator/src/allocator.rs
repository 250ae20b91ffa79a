use std::ops::Range;

use crate::{Geometry, Request, Result};

/// Keeps track of the free space of one device. Offsets and lengths are in bytes.
///
/// A call that fails leaves the free space as it was. An implementation can leave the checking of
/// arguments to [`Geometry::check_extent`] and [`Geometry::check_request`].
pub trait Allocator: Send {
    /// The device that this allocator was made for.
    fn geometry(&self) -> Geometry;

    /// Takes exactly the requested length, in one extent or several, or else nothing.
    ///
    /// [`Error::NoSpace`](crate::Error::NoSpace) means that there are too few free, aligned units,
    /// however scattered.
    fn allocate(&mut self, request: Request) -> Result<Vec<Range<u64>>>;

    /// Makes `extent` free. It need not have come from [`allocate`](Self::allocate): this is also
    /// how a new allocator learns of its free space.
    ///
    /// Fails with [`Error::DoubleFree`](crate::Error::DoubleFree) if any of it is free already.
    fn release(&mut self, extent: Range<u64>) -> Result<()>;

    /// Like [`release`](Self::release), and merges `extent` with the free extents that it touches,
    /// so that a search sees them as one. Only an allocator that would keep them apart needs to
    /// implement this, and one that wraps another.
    fn release_merged(&mut self, extent: Range<u64>) -> Result<()> {
        self.release(extent)
    }

    /// Takes exactly `extent` out of the free space.
    ///
    /// Fails with [`Error::NotFree`](crate::Error::NotFree) unless all of it is free.
    fn remove_free(&mut self, extent: Range<u64>) -> Result<()>;

    /// How much is free.
    fn free_bytes(&self) -> u64;

    /// The free space in order of offset, as runs that do not touch.
    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_>;

    /// (free extents − 1) / (free blocks − 1): 0 when the free space is in one piece, and 1 when
    /// no two free blocks touch. This walks over every free extent.
    fn fragmentation(&self) -> f64 {
        let blocks = self.free_bytes() / self.geometry().block_size();
        if blocks <= 1 {
            return 0.0;
        }
        self.free_extents().skip(1).count() as f64 / (blocks - 1) as f64
    }

    /// Roughly how much memory the allocator holds.
    fn memory_bytes(&self) -> u64;
}
