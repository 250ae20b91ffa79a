//! Serves short requests from a longer allocation, so that a group's small writes are neighbours and
//! go to the device as one request.
//!
//! Asked for a little at a time, the Stupid allocator fills the smallest holes first, and once the
//! fresh space is used up no two writes in a row are adjacent.
//!
//! The price is that long runs of free space are used up while holes stay. So nothing is taken ahead
//! while there are long requests, which would be split.

use std::collections::VecDeque;
use std::ops::Range;

use crate::allocator::{Allocator, Error, Geometry, Request, Result};
use crate::ranges::{push_joined, total_len};

/// A request is short up to a quarter of the length that is taken for single blocks, and four times
/// that length is taken for such requests. So it serves at least 16.
const SPREAD: u64 = 4;

/// After a long request, or runs that came in too short pieces, this many requests go by before
/// more is taken for their kind.
const COOLDOWN: u32 = 1024;

/// To its user the space taken ahead is free like any other.
pub(super) struct Preallocator {
    inner: Box<dyn Allocator>,
    /// How much is taken at a time for single blocks.
    len: u64,
    /// For single blocks, which any scrap will serve.
    scraps: Taken,
    /// For longer requests. One that was cut up would lose more than it gained.
    runs: Taken,
}

#[derive(Default)]
struct Taken {
    extents: VecDeque<Range<u64>>,
    cooldown: u32,
}

impl Taken {
    /// Counts a request, and says whether to take more for it.
    fn is_due(&mut self) -> bool {
        self.cooldown = self.cooldown.saturating_sub(1);
        self.extents.is_empty() && self.cooldown == 0
    }

    /// `None` unless the next extent is long enough.
    fn cut(&mut self, len: u64) -> Option<Range<u64>> {
        let next = self.extents.front_mut().filter(|next| next.end - next.start >= len)?;
        let extent = next.start..next.start + len;
        next.start = extent.end;
        self.extents.pop_front_if(|next| next.is_empty());
        Some(extent)
    }
}

impl Preallocator {
    pub(super) fn wrap(inner: Box<dyn Allocator>, len: u64) -> Box<dyn Allocator> {
        let (scraps, runs) = Default::default();
        match len / inner.geometry().block_size() * inner.geometry().block_size() {
            0 => inner,
            len => Box::new(Self { inner, len, scraps, runs }),
        }
    }

    /// Serves a small request with no placement constraints from what is taken ahead.
    fn carve(&mut self, request: Request) -> Result<Option<Range<u64>>> {
        let (block, len) = (self.geometry().block_size(), request.len);
        if request != Request::new(len) || len == 0 || !len.is_multiple_of(block) {
            Ok(None)
        } else if len == block {
            // It may be the end of the last request's write, and so is best put next to that.
            Ok(self.runs.cut(block).or_else(|| self.carve_block()))
        } else if len <= self.len / SPREAD {
            self.carve_run(len)
        } else {
            (self.scraps.cooldown, self.runs.cooldown) = (COOLDOWN, COOLDOWN);
            Ok(None)
        }
    }

    fn carve_block(&mut self) -> Option<Range<u64>> {
        if self.scraps.is_due() {
            self.scraps.extents = self.take(self.len);
        }
        self.scraps.cut(self.geometry().block_size())
    }

    fn carve_run(&mut self, len: u64) -> Result<Option<Range<u64>>> {
        self.drop_runs_under(len)?;
        if self.runs.is_due() {
            self.runs.extents = self.take(self.len.saturating_mul(SPREAD));
            if total_len(&self.runs.extents) < len * self.runs.extents.len() as u64 {
                self.runs.cooldown = COOLDOWN;
            }
            self.drop_runs_under(len)?;
        }
        Ok(self.runs.cut(len))
    }

    fn drop_runs_under(&mut self, len: u64) -> Result<()> {
        while let Some(short) = self.runs.extents.pop_front_if(|next| next.end - next.start < len) {
            self.inner.release(short)?;
        }
        Ok(())
    }

    /// Little of what is free, since this takes the long runs that large writes need.
    fn take(&mut self, most: u64) -> VecDeque<Range<u64>> {
        let block = self.geometry().block_size();
        let len = most.min(self.inner.free_bytes() / 64 / block * block);
        self.inner.allocate(Request::new(len)).unwrap_or_default().into()
    }

    fn taken(&self) -> impl Iterator<Item = &Range<u64>> {
        self.scraps.extents.iter().chain(&self.runs.extents)
    }

    fn give_back(&mut self) -> Result<()> {
        let mut all = self.scraps.extents.drain(..).chain(self.runs.extents.drain(..));
        all.try_for_each(|extent| self.inner.release(extent))
    }
}

impl Allocator for Preallocator {
    fn geometry(&self) -> Geometry {
        self.inner.geometry()
    }

    fn allocate(&mut self, request: Request) -> Result<Vec<Range<u64>>> {
        if let Some(extent) = self.carve(request)? {
            return Ok(vec![extent]);
        }
        match self.inner.allocate(request) {
            Err(Error::NoSpace { .. }) => {
                self.give_back().and_then(|()| self.inner.allocate(request))
            }
            outcome => outcome,
        }
    }

    fn release(&mut self, extent: Range<u64>) -> Result<()> {
        if self.taken().any(|taken| taken.start < extent.end && extent.start < taken.end) {
            // So that the allocator sees the double free.
            self.give_back()?;
        }
        self.inner.release(extent)
    }

    fn remove_free(&mut self, extent: Range<u64>) -> Result<()> {
        self.give_back().and_then(|()| self.inner.remove_free(extent))
    }

    fn free_bytes(&self) -> u64 {
        self.inner.free_bytes() + total_len(self.taken())
    }

    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        let mut all: Vec<_> = self.inner.free_extents().chain(self.taken().cloned()).collect();
        all.sort_by_key(|extent| extent.start);
        let mut runs = Vec::new();
        all.into_iter().for_each(|extent| push_joined(&mut runs, extent));
        Box::new(runs.into_iter())
    }

    fn memory_bytes(&self) -> u64 {
        self.inner.memory_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::allocator::{AllocatorKind, conformance};

    fn preallocator(geometry: Geometry) -> Box<dyn Allocator> {
        Preallocator::wrap(AllocatorKind::Stupid.build(geometry), 64 * geometry.block_size())
    }

    #[test]
    fn it_is_an_allocator_like_any_other() {
        conformance::run(preallocator);
    }

    fn with_free(free: impl IntoIterator<Item = Range<u64>>) -> Box<dyn Allocator> {
        let mut allocator = preallocator(Geometry::new(100_000, 1).unwrap());
        free.into_iter().for_each(|extent| allocator.release(extent).unwrap());
        allocator
    }

    #[test]
    fn short_requests_are_neighbours_although_there_are_holes_to_fill() {
        let mut allocator = with_free([0..8, 16..24, 32..40, 128..100_000]);
        let extents = [8, 3, 1, 8].map(|len| allocator.allocate(Request::new(len)).unwrap());
        assert_eq!(extents.concat(), [128..136, 136..139, 139..140, 140..148]);
    }

    #[test]
    fn short_requests_are_cut_no_more_than_free_space_demands() {
        for (run, pieces) in [(8, 1), (11, 1), (4, 2)] {
            let mut allocator = with_free((0..6000).map(|nth| nth * 16..nth * 16 + run));
            for _ in 0..2 * COOLDOWN {
                assert_eq!(allocator.allocate(Request::new(8)).unwrap().len(), pieces, "{run}");
            }
            assert_eq!(allocator.free_bytes(), 6000 * run - 16 * u64::from(COOLDOWN));
        }
    }

    #[test]
    fn long_requests_among_short_ones_stay_whole_as_space_ages() {
        let (mut allocator, mut random) = (with_free(Some(0..20_000)), fastrand::Rng::with_seed(1));
        let mut live = Vec::new();
        for len in [[64].as_slice(), &[8; 8], &[1; 64]].concat().repeat(1000) {
            while allocator.free_bytes() < 10_000 {
                allocator.release(live.swap_remove(random.usize(..live.len()))).unwrap();
            }
            let extents = allocator.allocate(Request::new(len)).unwrap();
            assert_eq!(extents.len(), 1);
            live.extend(extents);
        }
    }

    #[test]
    fn taking_ahead_resumes_some_time_after_a_long_request() {
        for len in [1, 8] {
            let mut inner = AllocatorKind::Stupid.build(Geometry::new(100_000, 1).unwrap());
            inner.release(0..100_000).unwrap();
            let (scraps, runs) = Default::default();
            let mut allocator = Preallocator { inner, len: 64, scraps, runs };
            allocator.allocate(Request::new(64)).unwrap();
            for nth in 1..=COOLDOWN {
                allocator.allocate(Request::new(len)).unwrap();
                assert_eq!(total_len(allocator.taken()) > 0, nth == COOLDOWN, "{len}");
            }
        }
    }

    #[test]
    fn single_blocks_are_neighbours_although_there_are_holes_to_fill() {
        let mut allocator = with_free([0..1, 2..3, 4..5, 100..10_000]);
        let starts = [(); 3].map(|()| allocator.allocate(Request::new(1)).unwrap()[0].start);
        assert_eq!(starts, [100, 101, 102]);
    }
}
