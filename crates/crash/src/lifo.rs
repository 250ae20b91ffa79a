//! An allocator that gives out first what was freed last.
//!
//! The real ones may come back to freed space only much later. A bug that frees space a moment too
//! soon would hide behind that.

use std::ops::Range;

use bluestore::allocator::{Allocator, Geometry, Request, Result};

/// How many blocks from the start of a freed extent it remembers.
const MOST_BLOCKS: usize = 64;

pub(crate) struct LifoAllocator {
    inner: Box<dyn Allocator>,
    /// Blocks that were freed, the latest last. Some may have been taken since.
    freed: Vec<u64>,
}

impl LifoAllocator {
    pub(crate) fn new(inner: Box<dyn Allocator>) -> Self {
        Self { inner, freed: Vec::new() }
    }
}

impl Allocator for LifoAllocator {
    fn geometry(&self) -> Geometry {
        self.inner.geometry()
    }

    fn allocate(&mut self, request: Request) -> Result<Vec<Range<u64>>> {
        let plain = Request::new(request.len).hint(0);
        if request.hint(0) != plain || request.len > self.free_bytes() {
            return self.inner.allocate(request);
        }
        let (block, mut left, mut taken) = (self.geometry().block_size(), request.len, Vec::new());
        while left >= block
            && let Some(start) = self.freed.pop()
        {
            if self.inner.remove_free(start..start + block).is_ok() {
                taken.push(start..start + block);
                left -= block;
            }
        }
        if left > 0 {
            taken.extend(self.inner.allocate(Request::new(left))?);
        }
        Ok(taken)
    }

    fn release(&mut self, extent: Range<u64>) -> Result<()> {
        let blocks = extent.clone().step_by(self.geometry().block_size() as usize);
        self.freed.extend(Vec::from_iter(blocks.take(MOST_BLOCKS)).into_iter().rev());
        self.inner.release(extent)
    }

    fn remove_free(&mut self, extent: Range<u64>) -> Result<()> {
        self.inner.remove_free(extent)
    }

    fn free_bytes(&self) -> u64 {
        self.inner.free_bytes()
    }

    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        self.inner.free_extents()
    }

    fn memory_bytes(&self) -> u64 {
        self.inner.memory_bytes()
    }
}
