use std::ops::Range;
use std::time::Instant;

use bluestore::allocator::{Allocator, Geometry, Request, Result};
use hdrhistogram::Histogram;

use super::start::percent_full;
use crate::trial::{Figures, figures};

/// An allocator that times another's allocations.
pub(super) struct Meter {
    inner: Box<dyn Allocator>,
    nanoseconds: Histogram<u64>,
    extents: u64,
}

impl Meter {
    pub(super) fn new(inner: Box<dyn Allocator>) -> Self {
        let nanoseconds = Histogram::new_with_max(60_000_000_000, 3).expect("the bounds are valid");
        Self { inner, nanoseconds, extents: 0 }
    }

    /// Forgets the allocations so far.
    pub(super) fn reset(&mut self) {
        self.nanoseconds.reset();
        self.extents = 0;
    }

    pub(super) fn requests(&self) -> u64 {
        self.nanoseconds.len()
    }

    /// Fragmentation and memory are as it is now.
    pub(super) fn figures(&self) -> Figures {
        let microseconds = |quantile| self.nanoseconds.value_at_quantile(quantile) as f64 / 1000.0;
        figures([
            ("p50_us", microseconds(0.5)),
            ("p99_us", microseconds(0.99)),
            ("extents_per_request", self.extents as f64 / self.requests() as f64),
            ("fragmentation_percent", 100.0 * self.inner.fragmentation()),
            ("memory_mib", self.memory_bytes() as f64 / f64::from(1 << 20)),
            ("full_percent", percent_full(self)),
        ])
    }
}

impl Allocator for Meter {
    fn allocate(&mut self, request: Request) -> Result<Vec<Range<u64>>> {
        let started = Instant::now();
        let extents = self.inner.allocate(request)?;
        self.nanoseconds.saturating_record(started.elapsed().as_nanos() as u64);
        self.extents += extents.len() as u64;
        Ok(extents)
    }

    fn release(&mut self, extent: Range<u64>) -> Result<()> {
        self.inner.release(extent)
    }

    fn release_merged(&mut self, extent: Range<u64>) -> Result<()> {
        self.inner.release_merged(extent)
    }

    fn remove_free(&mut self, extent: Range<u64>) -> Result<()> {
        self.inner.remove_free(extent)
    }

    fn geometry(&self) -> Geometry {
        self.inner.geometry()
    }

    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        self.inner.free_extents()
    }

    fn free_bytes(&self) -> u64 {
        self.inner.free_bytes()
    }

    fn memory_bytes(&self) -> u64 {
        self.inner.memory_bytes()
    }
}
