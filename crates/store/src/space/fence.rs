//! Keeps the free space of some chunks from the allocator, so that they empty as data moves out.

use std::cmp::Reverse;
use std::ops::Range;

use bitvec::vec::BitVec;
use rangemap::RangeSet;

use super::chunks::{CHUNK, chunks_of, part_in};
use crate::ranges::push_joined;

/// A choice of chunks.
#[derive(Clone, Default)]
pub(crate) struct Fence(BitVec);

impl Fence {
    /// The emptiest chunks, as many as have their data fit well in the others. `free` has each
    /// chunk's free bytes. It takes none of the `pinned` ones, which would not become empty.
    pub(super) fn around_emptiest(free: &[u32], pinned: &Self) -> Self {
        let may_empty = |&chunk: &usize| free[chunk] > 0 && !pinned.holds(chunk as u64 * CHUNK);
        let mut order: Vec<_> = (0..free.len()).filter(may_empty).collect();
        order.sort_by_key(|&chunk| Reverse(free[chunk]));
        let (mut outside, mut to_move) = (free.iter().map(|&it| u64::from(it)).sum::<u64>(), 0);
        let mut chunks = BitVec::repeat(false, free.len());
        for chunk in order {
            outside -= u64::from(free[chunk]);
            to_move += CHUNK.saturating_sub(free[chunk].into());
            if to_move > outside / 5 * 4 {
                break;
            }
            chunks.set(chunk, true);
        }
        Self(chunks)
    }

    /// Adds the chunks that `extent` touches.
    pub(crate) fn add(&mut self, extent: &Range<u64>) {
        let chunks = chunks_of(extent);
        self.0.resize(self.0.len().max(chunks.end), false);
        self.0[chunks].fill(true);
    }

    /// Adds those chunks of `other` that are not wholly `free`.
    pub(super) fn add_unemptied(&mut self, other: &Self, free: &[u32]) {
        for chunk in other.0.iter_ones().filter(|&chunk| u64::from(free[chunk]) < CHUNK) {
            self.add(&part_in(chunk, &(0..u64::MAX)));
        }
    }

    pub(crate) fn holds(&self, address: u64) -> bool {
        self.0.get((address / CHUNK) as usize).is_some_and(|it| *it)
    }
}

/// A fence, and the free space behind it.
#[derive(Default)]
pub(super) struct Fenced {
    fence: Fence,
    free: RangeSet<u64>,
    bytes: u64,
}

impl Fenced {
    pub(super) fn new(fence: Fence) -> Self {
        Self { fence, ..Self::default() }
    }

    pub(super) fn is_up(&self) -> bool {
        !self.fence.0.is_empty()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn overlaps(&self, extent: &Range<u64>) -> bool {
        self.free.overlaps(extent)
    }

    /// Keeps the parts of a free extent that are behind the fence, and returns them and the others.
    pub(super) fn sift(&mut self, extent: &Range<u64>) -> [Vec<Range<u64>>; 2] {
        let (mut kept, mut rest) = (Vec::new(), Vec::new());
        for part in chunks_of(extent).map(|chunk| part_in(chunk, extent)) {
            push_joined(if self.fence.holds(part.start) { &mut kept } else { &mut rest }, part);
        }
        for part in &kept {
            self.bytes += part.end - part.start;
            self.free.insert(part.clone());
        }
        [kept, rest]
    }

    pub(super) fn into_free(self) -> impl Iterator<Item = Range<u64>> {
        self.free.into_iter()
    }
}
