//! Segments: the 128 blocks that share one row of the bitmap.

use std::ops::Range;

use bitvec::prelude::{BitArray, Lsb0};
use bluestore_kvstore::Prefix;

/// The table of the segments' rows.
pub(crate) const BITMAP: Prefix = Prefix::new(b'b');

pub(crate) const SEGMENT_BLOCKS: u64 = 128;

/// One bit for each block of a segment; set means allocated.
pub(crate) type Bits = BitArray<[u8; SEGMENT_BLOCKS as usize / 8], Lsb0>;

/// Each segment that the non-empty `blocks` touch: its first block, and the bits of those blocks.
pub(crate) fn masks(blocks: Range<u64>) -> impl Iterator<Item = (u64, Bits)> {
    let segments = blocks.start / SEGMENT_BLOCKS..blocks.end.div_ceil(SEGMENT_BLOCKS);
    segments.map(move |segment| {
        let base = segment * SEGMENT_BLOCKS;
        let first = blocks.start.saturating_sub(base) as usize;
        let end = (blocks.end - base).min(SEGMENT_BLOCKS) as usize;
        let mut bits = Bits::ZERO;
        bits[first..end].fill(true);
        (base, bits)
    })
}
