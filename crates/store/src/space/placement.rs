//! Decides what to ask of the allocator, whichever that is.
//!
//! - Every search starts at the device's start. So freed space is used before fresh space, and a
//!   sparse file stays small.
//! - Small writes are cut from a *run*, which large writes never touch. So those of a group are
//!   neighbours and go to the device as one request, and large writes leave long holes behind.
//! - Each purpose and lifetime has a run of its own, so that an allocator can keep them apart.
//! - To insist on a long run is to pass over the shorter holes, until they have grown. So a run is
//!   no longer than a group can use, nor than the free space can afford.

use std::ops::Range;

use super::chunks::FreeChunks;
use super::fence::{Fence, Fenced};
use crate::Purpose;
use crate::allocator::{Allocator, Error, Request, Result, Tag};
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
    /// One for each class that has had a small write.
    runs: Vec<Run>,
    fenced: Fenced,
    /// All that is free, wherever it is kept.
    chunks: FreeChunks,
    /// How many groups had been committed at the last write.
    groups: u64,
}

struct Run {
    /// The purpose and the lifetime of its writes, which can be of any collection.
    class: Tag,
    /// Free, but taken from the allocator. There are several if there was none so long.
    pieces: Vec<Range<u64>>,
    /// The bytes of its recent writes. Each group and each large write halves it.
    burst: u64,
}

impl Placement {
    pub(super) fn new(allocator: Box<dyn Allocator>, longest_run: u64) -> Self {
        let chunks = FreeChunks::new(allocator.geometry().size());
        Self {
            allocator,
            longest_run,
            runs: Vec::new(),
            fenced: Fenced::default(),
            chunks,
            groups: 0,
        }
    }

    /// Space for a write that is not empty, and is staged when `groups` groups have been committed.
    pub(super) fn take(&mut self, len: u64, tag: Tag, groups: u64) -> Result<Vec<Range<u64>>> {
        let passed = groups.saturating_sub(self.groups);
        self.groups += passed;
        let halvings = (passed + u64::from(len > SMALL)).min(63);
        self.runs.iter_mut().for_each(|run| run.burst >>= halvings);
        if len > SMALL || self.longest_run == 0 || tag.purpose == Purpose::Mover {
            return self.take_apart(len, tag);
        }
        let nth = self.run_for(tag.collection(None));
        self.runs[nth].burst += len;
        if self.runs[nth].bytes() < len {
            self.start_run(nth, len)?;
        }
        self.runs[nth].cut(len, &mut *self.allocator).map(|extents| self.count_out(extents))
    }

    /// Space that is not part of a run, unless there is no other.
    pub(super) fn take_apart(&mut self, len: u64, tag: Tag) -> Result<Vec<Range<u64>>> {
        self.allocate(len, tag).map(|extents| self.count_out(extents))
    }

    pub(super) fn take_at(&mut self, extent: Range<u64>) -> Result<()> {
        self.end_runs()?;
        self.allocator.remove_free(extent.clone()).map(|()| self.chunks.remove(&extent))
    }

    pub(super) fn give(&mut self, extent: Range<u64>) -> Result<()> {
        if self
            .runs
            .iter()
            .flat_map(|run| &run.pieces)
            .any(|piece| !intersection(piece, &extent).is_empty())
            || self.fenced.overlaps(&extent)
        {
            return Err(Error::DoubleFree(extent));
        }
        if self.fenced.is_up() {
            let [_, outside] = self.fenced.sift(&extent);
            outside.into_iter().try_for_each(|part| self.allocator.release_merged(part))?;
        } else {
            self.allocator.release_merged(extent.clone())?;
        }
        self.chunks.add(&extent);
        Ok(())
    }

    /// Uses no space behind `fence` until there is no other, or it is [lifted](Self::give_all_back).
    pub(super) fn put_up(&mut self, fence: Fence) -> Result<()> {
        self.give_all_back()?;
        self.fenced = Fenced::new(fence);
        let behind = self.allocator.free_extents().flat_map(|extent| {
            let [behind, _] = self.fenced.sift(&extent);
            behind
        });
        let behind: Vec<_> = behind.collect();
        behind.into_iter().try_for_each(|part| self.allocator.remove_free(part))
    }

    /// Gives the allocator what the runs and the fence keep from it.
    pub(super) fn give_all_back(&mut self) -> Result<()> {
        self.end_runs()?;
        let mut behind = std::mem::take(&mut self.fenced).into_free();
        behind.try_for_each(|extent| self.allocator.release_merged(extent))
    }

    /// Whether the allocator would give `len` bytes in one piece.
    pub(super) fn has_run(&mut self, len: u64) -> Result<bool> {
        let extents = match self.allocator.allocate(Request::new(len).hint(0).tag(Purpose::Mover)) {
            Err(Error::NoSpace { .. }) => Vec::new(),
            outcome => outcome?,
        };
        let is_whole = extents.len() == 1;
        extents.into_iter().try_for_each(|it| self.allocator.release_merged(it)).map(|()| is_whole)
    }

    pub(super) fn chunks(&self) -> &FreeChunks {
        &self.chunks
    }

    /// Makes `free` all that is free.
    pub(super) fn refill(&mut self, free: impl IntoIterator<Item = Range<u64>>) -> Result<()> {
        self.give_all_back()?;
        let old: Vec<_> = self.allocator.free_extents().collect();
        self.count_out(old)
            .into_iter()
            .try_for_each(|extent| self.allocator.remove_free(extent))?;
        free.into_iter().try_for_each(|extent| self.give(extent))
    }

    /// It does not know that the runs are free.
    pub(super) fn allocator(&self) -> &dyn Allocator {
        &*self.allocator
    }

    pub(super) fn free_bytes(&self) -> u64 {
        self.allocator.free_bytes() + self.run_bytes() + self.fenced.bytes()
    }

    /// The free extents of at least `len` bytes, in order.
    pub(super) fn free_runs(&mut self, len: u64) -> impl Iterator<Item = Range<u64>> {
        if let Err(error) = self.end_runs() {
            tracing::error!(%error, "the allocator refused its own extent; it is lost until the next mount");
        }
        self.allocator.free_extents().filter(move |run| len_of(run) >= len)
    }

    fn allocate(&mut self, len: u64, tag: Tag) -> Result<Vec<Range<u64>>> {
        let lowest = Request::new(len).hint(0).tag(tag);
        match self.allocator.allocate(lowest) {
            Err(Error::NoSpace { .. }) if self.run_bytes() + self.fenced.bytes() > 0 => {
                self.give_all_back().and_then(|()| self.allocator.allocate(lowest))
            }
            outcome => outcome,
        }
    }

    fn count_out(&mut self, extents: Vec<Range<u64>>) -> Vec<Range<u64>> {
        extents.iter().for_each(|extent| self.chunks.remove(extent));
        extents
    }
}

/// The runs.
impl Placement {
    fn run_for(&mut self, class: Tag) -> usize {
        self.runs.iter().position(|run| run.class == class).unwrap_or_else(|| {
            self.runs.push(Run { class, pieces: Vec::new(), burst: 0 });
            self.runs.len() - 1
        })
    }

    fn start_run(&mut self, nth: usize, len: u64) -> Result<()> {
        self.runs[nth].give_back(&mut *self.allocator, |_| true)?;
        let (affordable, Run { class, burst, .. }) = (self.affordable_run(), &self.runs[nth]);
        let wanted = (affordable.min(burst / 2) / len).max(1) * len;
        let mut pieces = self.allocate(wanted, *class)?;
        // If that was cut from a long extent, take more before a large write gets in between.
        if let [whole] = &mut pieces[..]
            && len_of(whole) == wanted
            && affordable > 0
            && let Some(end) = whole.end.checked_add(affordable)
            && self.allocator.remove_free(whole.end..end).is_ok()
        {
            whole.end = end;
        }
        self.runs[nth].pieces = pieces;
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

    fn end_runs(&mut self) -> Result<()> {
        self.runs.iter_mut().try_for_each(|run| run.give_back(&mut *self.allocator, |_| true))
    }

    fn run_bytes(&self) -> u64 {
        self.runs.iter().map(Run::bytes).fold(0, u64::saturating_add)
    }
}

impl Run {
    /// Takes `len` bytes off: whole if any piece is long enough, and else from several.
    fn cut(&mut self, mut len: u64, allocator: &mut dyn Allocator) -> Result<Vec<Range<u64>>> {
        if self.pieces.iter().any(|piece| len_of(piece) >= len) {
            self.give_back(allocator, |piece| len_of(piece) < len)?;
        }
        let mut extents = Vec::new();
        while len > 0
            && let Some(piece) = self.pieces.first_mut()
        {
            let part = len.min(len_of(piece));
            extents.push(piece.start..piece.start + part);
            piece.start += part;
            len -= part;
            if len_of(piece) == 0 {
                self.pieces.remove(0);
            }
        }
        Ok(extents)
    }

    fn give_back(
        &mut self,
        allocator: &mut dyn Allocator,
        which: impl FnMut(&mut Range<u64>) -> bool,
    ) -> Result<()> {
        self.pieces.extract_if(.., which).try_for_each(|piece| allocator.release_merged(piece))
    }

    fn bytes(&self) -> u64 {
        self.pieces.iter().map(len_of).fold(0, u64::saturating_add)
    }
}

/// The allocator may be an experiment. Nonsense must get as far as the check of the caller.
fn len_of(piece: &Range<u64>) -> u64 {
    piece.end.saturating_sub(piece.start)
}

#[cfg(test)]
mod tests;
