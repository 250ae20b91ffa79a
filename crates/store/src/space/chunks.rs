//! The device in chunks of 1 MiB, and how much of it is wholly free.

use std::ops::Range;

use crate::ranges::intersection;

pub(super) const CHUNK: u64 = 1 << 20;

/// Free space is fragmented if less than one part in this many is in wholly free chunks.
pub(crate) const FRAGMENTED: u64 = 5;

/// With less free space than this, its runs are short for lack of room.
const LEAST_TO_JUDGE: u64 = 8 * CHUNK;

/// Whether less than one part in `share` of the `free` bytes is in whole chunks, though there is room.
pub(crate) fn is_scattered(free: u64, in_whole_chunks: u64, share: u64) -> bool {
    free >= LEAST_TO_JUDGE && in_whole_chunks < free / share
}

/// The chunks that `extent` touches.
pub(super) fn chunks_of(extent: &Range<u64>) -> Range<usize> {
    (extent.start / CHUNK) as usize..extent.end.div_ceil(CHUNK) as usize
}

/// The part of `extent` that is in a chunk.
pub(super) fn part_in(chunk: usize, extent: &Range<u64>) -> Range<u64> {
    intersection(extent, &(chunk as u64 * CHUNK..(chunk as u64 + 1) * CHUNK))
}

/// A measure of long free runs that takes no search. It only guides, so wrong input does no harm.
pub(super) struct FreeChunks {
    /// The free bytes in each.
    free: Vec<u32>,
    whole: u64,
}

impl FreeChunks {
    /// Nothing is free at first.
    pub(super) fn new(device_size: u64) -> Self {
        Self { free: vec![0; device_size.div_ceil(CHUNK) as usize], whole: 0 }
    }

    /// The bytes in chunks of which all is free.
    pub(super) fn whole_bytes(&self) -> u64 {
        self.whole * CHUNK
    }

    pub(super) fn of_each(&self) -> &[u32] {
        &self.free
    }

    pub(super) fn add(&mut self, extent: &Range<u64>) {
        self.change(extent, u32::saturating_add);
    }

    pub(super) fn remove(&mut self, extent: &Range<u64>) {
        self.change(extent, u32::saturating_sub);
    }

    fn change(&mut self, extent: &Range<u64>, by: impl Fn(u32, u32) -> u32) {
        let (chunks, is_whole) = (chunks_of(extent), |free| u64::from(free == CHUNK as u32));
        for (chunk, free) in chunks.clone().zip(self.free.get_mut(chunks).unwrap_or_default()) {
            let part = part_in(chunk, extent);
            self.whole -= is_whole(*free);
            *free = by(*free, (part.end - part.start) as u32);
            self.whole += is_whole(*free);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_counts_only_while_all_of_it_is_free() {
        let mut chunks = FreeChunks::new(4 * CHUNK);
        chunks.add(&(1..3 * CHUNK + 1));
        assert_eq!(chunks.whole_bytes(), 2 * CHUNK);
        chunks.add(&(0..1));
        assert_eq!(chunks.whole_bytes(), 3 * CHUNK);
        chunks.remove(&(CHUNK - 1..CHUNK + 1));
        chunks.remove(&(9 * CHUNK..10 * CHUNK));
        assert_eq!(chunks.whole_bytes(), CHUNK);
    }
}
