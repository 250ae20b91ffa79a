//! The allocator, shared between the writers that take from it and the engine that gives back.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bitvec::vec::BitVec;
use bluestore_sync::Mutex;

use super::chunks::{CHUNK, chunks_of, part_in};
use super::fence::Fence;
use super::placement::Placement;
use crate::allocator::{self, Allocator, Geometry, Recorder, Tag};
use crate::ranges::{intersection, push_joined};
use crate::{Error, Options, Result, private_file};

pub(crate) type MakeAllocator = Box<dyn FnOnce(Geometry) -> Box<dyn Allocator> + Send>;

/// A fence falls this long after the mover's last step, since its caller may have gone.
const FENCE_LIFE: Duration = Duration::from_secs(60);

/// The space that can be written now. It starts empty. Clones are the same pool.
#[derive(Clone)]
pub(crate) struct Pool(Arc<Mutex<State>>);

struct State {
    placement: Placement,
    /// Space from here on is never handed out.
    end: u64,
    takes: Takes,
    /// The chunks in which space has been freed since [`Pool::take_freed`].
    freed: BitVec,
    fence_falls: Option<Instant>,
}

/// Changes whenever space leaves the pool. While it is the same, all that was free still is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Takes(u64);

impl Pool {
    /// With the caller's `own` allocator, or else the one that the options name. For a store that
    /// is to shrink, it drops all space from `end` on.
    pub(crate) fn new(
        geometry: Geometry,
        end: Option<u64>,
        own: Option<MakeAllocator>,
        options: &Options,
    ) -> Result<Self> {
        let mut allocator = match own {
            Some(make) => make(geometry),
            None => options.allocator.build(geometry),
        };
        if let Some(path) = &options.record_allocations {
            let log = private_file::create(path).map_err(Error::io(path))?;
            allocator = Box::new(Recorder::new(allocator, log));
        }
        let placement = Placement::new(allocator, options.allocate_ahead);
        let freed = BitVec::repeat(false, geometry.size().div_ceil(CHUNK) as usize);
        let end = end.unwrap_or(u64::MAX);
        Ok(Self(Arc::new(Mutex::new(State {
            placement,
            end,
            takes: Takes(0),
            freed,
            fence_falls: None,
        }))))
    }

    /// Space for a write, which is staged when `groups` groups have been committed.
    pub(super) fn take(
        &self,
        len: u64,
        tag: Tag,
        groups: u64,
    ) -> allocator::Result<Vec<Range<u64>>> {
        self.0.lock().for_taking().take(len, tag, groups)
    }

    /// Space that is no part of a group's writes.
    pub(super) fn take_apart(&self, len: u64, tag: Tag) -> allocator::Result<Vec<Range<u64>>> {
        self.0.lock().for_taking().take_apart(len, tag)
    }

    /// Takes `extent` if all of it is free, and says whether it was.
    pub(super) fn take_at(&self, extent: Range<u64>) -> bool {
        self.0.lock().for_taking().take_at(extent).is_ok()
    }

    /// Takes back space that may have been written.
    pub(crate) fn give(&self, extents: &[Range<u64>]) -> allocator::Result<()> {
        let mut state = self.0.lock();
        below(state.end, extents.iter().cloned()).try_for_each(|extent| {
            state.placement.give(extent.clone()).map(|()| state.note_freed(&extent))
        })
    }

    /// Makes `free` all that it holds.
    pub(super) fn refill(
        &self,
        free: impl IntoIterator<Item = Range<u64>>,
    ) -> allocator::Result<()> {
        let mut state = self.0.lock();
        let free = below(state.end, free);
        state.for_taking().refill(free)
    }

    /// The size of the device that it was made for. It can take no space past that.
    pub(crate) fn capacity(&self) -> u64 {
        self.0.lock().placement.allocator().geometry().size()
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.0.lock().placement.free_bytes()
    }

    /// What is free, and the part of it that is in wholly free chunks.
    pub(crate) fn free_and_in_whole_chunks(&self) -> (u64, u64) {
        let placement = &self.0.lock().placement;
        (placement.free_bytes(), placement.chunks().whole_bytes())
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.0.lock().placement.allocator().memory_bytes()
    }
}

/// What it takes to free long runs.
impl Pool {
    pub(crate) fn has_run(&self, len: u64) -> allocator::Result<bool> {
        self.0.lock().placement.has_run(len)
    }

    /// Keeps writes out of the emptiest chunks, as long as there is other space.
    pub(crate) fn put_up_fence(&self, pinned: &Fence) -> allocator::Result<Fence> {
        let free = self.0.lock().placement.chunks().of_each().to_vec();
        let fence = Fence::around_emptiest(&free, pinned);
        self.0.lock().fence_falls = None;
        self.keep_up_fence(&fence).map(|()| fence)
    }

    /// Has it stand for another [`FENCE_LIFE`], even if it has fallen.
    pub(crate) fn keep_up_fence(&self, fence: &Fence) -> allocator::Result<()> {
        let mut state = self.0.lock();
        match state.fence_falls.replace(Instant::now() + FENCE_LIFE) {
            Some(_) => Ok(()),
            None => state.placement.put_up(fence.clone()),
        }
    }

    /// Adds to `pinned` the chunks behind `fence` that still hold something.
    pub(crate) fn note_pinned(&self, fence: &Fence, pinned: &mut Fence) {
        pinned.add_unemptied(fence, self.0.lock().placement.chunks().of_each());
    }

    pub(crate) fn lift_fence(&self) -> allocator::Result<()> {
        self.0.lock().lift_fence()
    }
}

fn below(
    end: u64,
    extents: impl IntoIterator<Item = Range<u64>>,
) -> impl Iterator<Item = Range<u64>> {
    let some = extents.into_iter().filter(move |extent| extent.start < end);
    some.map(move |extent| intersection(&extent, &(0..end)))
}

/// What it takes to discard free space while others may allocate.
impl Pool {
    pub(super) fn takes(&self) -> Takes {
        self.0.lock().takes
    }

    /// How much is free in runs of at least `len` bytes.
    pub(super) fn free_in_runs_of(&self, len: u64) -> u64 {
        let mut state = self.0.lock();
        state.placement.free_runs(len).map(|run| run.end - run.start).sum()
    }

    pub(super) fn note_freed(&self, extents: &[Range<u64>]) {
        let mut state = self.0.lock();
        extents.iter().for_each(|extent| state.note_freed(extent));
    }

    /// The parts of the free runs of at least `len` bytes that may have been freed since the last
    /// call.
    pub(super) fn take_freed(&self, len: u64) -> (Vec<Range<u64>>, Takes) {
        let mut state = self.0.lock();
        state.lift_fence_if_due();
        let State { placement, takes, freed, .. } = &mut *state;
        let mut parts = Vec::new();
        if freed.any() {
            for run in placement.free_runs(len) {
                let chunks = chunks_of(&run);
                for nth in freed[chunks.clone()].iter_ones() {
                    push_joined(&mut parts, part_in(chunks.start + nth, &run));
                }
            }
            freed.fill(false);
        }
        (parts, *takes)
    }

    /// Runs `work` with the pool locked, unless space has left it since `takes`.
    pub(super) fn while_unchanged(&self, takes: Takes, work: impl FnOnce()) -> bool {
        let state = self.0.lock();
        (state.takes == takes).then(work).is_some()
    }
}

impl State {
    fn for_taking(&mut self) -> &mut Placement {
        self.takes.0 += 1;
        self.lift_fence_if_due();
        &mut self.placement
    }

    fn lift_fence(&mut self) -> allocator::Result<()> {
        self.fence_falls = None;
        // What was freed behind it has had no hole punched.
        self.freed.fill(true);
        self.placement.give_all_back()
    }

    fn lift_fence_if_due(&mut self) {
        if self.fence_falls.is_some_and(|time| time <= Instant::now())
            && let Err(error) = self.lift_fence()
        {
            tracing::error!(%error, "the allocator refused fenced space; it is lost until the next mount");
        }
    }

    fn note_freed(&mut self, extent: &Range<u64>) {
        if let Some(chunks) = self.freed.get_mut(chunks_of(extent)) {
            chunks.fill(true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Purpose;

    #[test]
    fn a_fence_that_is_not_kept_up_falls() -> Result<()> {
        let pool = Pool::new(Geometry::new(4 * CHUNK, 4096)?, None, None, &Options::default())?;
        pool.give(&[0..CHUNK, 2 * CHUNK..4 * CHUNK])?;
        let mut fence = Fence::default();
        fence.add(&(0..CHUNK));
        let takes_fenced_space =
            || fence.holds(pool.take_apart(4096, Purpose::Data.into()).unwrap()[0].start);
        for _ in 0..2 {
            pool.keep_up_fence(&fence)?;
            assert!(!takes_fenced_space());
            pool.0.lock().fence_falls = Some(Instant::now());
            assert!(takes_fenced_space());
        }
        Ok(())
    }
}
