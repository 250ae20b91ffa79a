//! An allocator that places data by its lifetime.

use std::ops::Range;

use bluestore::Lifetime;
use bluestore::allocator::{Allocator, AllocatorKind, Geometry, Request, Result};

/// Keeps short-lived data together in the last eighth of the device. A bitmap does the bookkeeping.
struct ByLifetime(Box<dyn Allocator>);

pub(crate) fn by_lifetime(geometry: Geometry) -> Box<dyn Allocator> {
    Box::new(ByLifetime(AllocatorKind::Bitmap.build(geometry)))
}

impl Allocator for ByLifetime {
    fn allocate(&mut self, request: Request) -> Result<Vec<Range<u64>>> {
        let start = match request.tag.lifetime {
            Lifetime::Short => self.geometry().size() / 8 * 7,
            _ => 0,
        };
        self.0.allocate(request.hint(start))
    }

    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    fn release(&mut self, extent: Range<u64>) -> Result<()> {
        self.0.release(extent)
    }

    fn remove_free(&mut self, extent: Range<u64>) -> Result<()> {
        self.0.remove_free(extent)
    }

    fn free_bytes(&self) -> u64 {
        self.0.free_bytes()
    }

    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        self.0.free_extents()
    }

    fn memory_bytes(&self) -> u64 {
        self.0.memory_bytes()
    }
}
