//! Decides what to ask of the allocator, whichever that is.
//!
//! - Every search starts at the device's start. So freed space is used before fresh space, and a
//!   sparse file stays small.
//! - Small writes are cut from one *run*, which large writes never touch. So those of a group are
//!   neighbours and go to the device as one request, and large writes leave long holes behind.
//! - To insist on a long run is to pass over the shorter holes, until they have grown. So a run is
//!   no longer than a group can use, nor than the free space can afford.

use std::ops::Range;

use super::chunks::FreeChunks;
use crate::allocator::{Allocator, Error, Request, Result};
use crate::ranges::intersection;

/// The longest small write. Past it, the device takes longer over the bytes than over the request.
const SMALL: u64 = 64 << 10;

/// One part in this many of the free space may lie in short holes. Nearing that, runs get shorter.
const SHARE_IN_HOLES: u64 = 5;

/// A run is at most one part in this many of the free space, and of what more may lie in holes.
const SHARE_IN_RUN: u64 = 64;

pub(super) struct Placement {
    allocator: Box<dyn Allocator>,
    longest_run: u64,
    /// Free, but taken from the allocator. It is in pieces if there was none so long.
    run: Vec<Range<u64>>,
    /// What the allocator and the run have together.
    chunks: FreeChunks,
    /// The bytes of recent small writes. Each group and each large write halves it.
    burst: u64,
    /// How many groups had been committed at the last write.
    groups: u64,
}

impl Placement {
    pub(super) fn new(allocator: Box<dyn Allocator>, longest_run: u64) -> Self {
        let chunks = FreeChunks::new(allocator.geometry().size());
        Self { allocator, longest_run, run: Vec::new(), chunks, burst: 0, groups: 0 }
    }

    /// Space for a write that is not empty, and is staged when `groups` groups have been committed.
    pub(super) fn take(&mut self, len: u64, groups: u64) -> Result<Vec<Range<u64>>> {
        let passed = groups.saturating_sub(self.groups);
        self.groups += passed;
        self.burst >>= passed.min(63);
        if len > SMALL {
            self.burst /= 2;
            return self.take_apart(len);
        }
        self.burst += len;
        if self.run_bytes() < len {
            self.start_run(len)?;
        }
        self.cut(len).map(|extents| self.count_out(extents))
    }

    /// Space that is not part of the run, unless there is no other.
    pub(super) fn take_apart(&mut self, len: u64) -> Result<Vec<Range<u64>>> {
        let extents = match self.allocator.allocate(lowest(len)) {
            Err(Error::NoSpace { .. }) if !self.run.is_empty() => {
                self.end_run().and_then(|()| self.allocator.allocate(lowest(len)))
            }
            outcome => outcome,
        };
        extents.map(|extents| self.count_out(extents))
    }

    pub(super) fn take_at(&mut self, extent: Range<u64>) -> Result<()> {
        self.end_run()?;
        self.allocator.remove_free(extent.clone()).map(|()| self.chunks.remove(&extent))
    }

    pub(super) fn give(&mut self, extent: Range<u64>) -> Result<()> {
        if self.run.iter().any(|piece| !intersection(piece, &extent).is_empty()) {
            return Err(Error::DoubleFree(extent));
        }
        self.allocator.release_merged(extent.clone()).map(|()| self.chunks.add(&extent))
    }

    /// Makes `free` all that is free.
    pub(super) fn refill(&mut self, free: impl IntoIterator<Item = Range<u64>>) -> Result<()> {
        self.end_run()?;
        let old: Vec<_> = self.allocator.free_extents().collect();
        self.count_out(old)
            .into_iter()
            .try_for_each(|extent| self.allocator.remove_free(extent))?;
        free.into_iter().try_for_each(|extent| self.give(extent))
    }

    /// It does not know that the run is free.
    pub(super) fn allocator(&self) -> &dyn Allocator {
        &*self.allocator
    }

    pub(super) fn free_bytes(&self) -> u64 {
        self.allocator.free_bytes() + self.run_bytes()
    }

    /// The free extents of at least `len` bytes, in order.
    pub(super) fn free_runs(&mut self, len: u64) -> impl Iterator<Item = Range<u64>> {
        if let Err(error) = self.end_run() {
            tracing::error!(%error, "the allocator refused its own extent; it is lost until the next mount");
        }
        self.allocator.free_extents().filter(move |run| len_of(run) >= len)
    }

    fn count_out(&mut self, extents: Vec<Range<u64>>) -> Vec<Range<u64>> {
        extents.iter().for_each(|extent| self.chunks.remove(extent));
        extents
    }
}

/// The run.
impl Placement {
    fn start_run(&mut self, len: u64) -> Result<()> {
        self.end_run()?;
        let affordable = self.affordable_run();
        let wanted = (affordable.min(self.burst / 2) / len).max(1) * len;
        self.run = self.allocator.allocate(lowest(wanted))?;
        // If that was cut from a long extent, take more before a large write gets in between.
        if let [whole] = &mut self.run[..]
            && len_of(whole) == wanted
            && affordable > 0
            && let Some(end) = whole.end.checked_add(affordable)
            && self.allocator.remove_free(whole.end..end).is_ok()
        {
            whole.end = end;
        }
        Ok(())
    }

    fn affordable_run(&self) -> u64 {
        let free = self.allocator.free_bytes();
        let in_holes = free.saturating_sub(self.chunks.whole_bytes());
        let allowance = (free / SHARE_IN_HOLES).saturating_sub(in_holes);
        let len =
            (allowance / SHARE_IN_RUN).max(SMALL).min(free / SHARE_IN_RUN).min(self.longest_run);
        len - len % self.allocator.geometry().block_size()
    }

    /// Takes `len` bytes off the run: whole if any piece is long enough, and else from several.
    fn cut(&mut self, mut len: u64) -> Result<Vec<Range<u64>>> {
        if self.run.iter().any(|piece| len_of(piece) >= len) {
            self.give_back(|piece| len_of(piece) < len)?;
        }
        let mut extents = Vec::new();
        while len > 0
            && let Some(piece) = self.run.first_mut()
        {
            let part = len.min(len_of(piece));
            extents.push(piece.start..piece.start + part);
            piece.start += part;
            len -= part;
            if len_of(piece) == 0 {
                self.run.remove(0);
            }
        }
        Ok(extents)
    }

    fn end_run(&mut self) -> Result<()> {
        self.give_back(|_| true)
    }

    fn give_back(&mut self, which: impl FnMut(&mut Range<u64>) -> bool) -> Result<()> {
        self.run.extract_if(.., which).try_for_each(|piece| self.allocator.release_merged(piece))
    }

    fn run_bytes(&self) -> u64 {
        self.run.iter().map(len_of).fold(0, u64::saturating_add)
    }
}

fn lowest(len: u64) -> Request {
    Request::new(len).hint(0)
}

/// The allocator may be an experiment. Nonsense must get as far as the check of the caller.
fn len_of(piece: &Range<u64>) -> u64 {
    piece.end.saturating_sub(piece.start)
}

#[cfg(test)]
mod tests;
