//! The shape of a freelist, the rows that record it, and its *segments*: the 128 blocks that share
//! one row of the bitmap.

use std::ops::Range;

use bitvec::prelude::{BitArray, Lsb0};
use bluestore_kvstore::{Batch, KvStore, Prefix};

use crate::{Error, Result};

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

const FIELDS: Prefix = Prefix::new(b'B');
const BYTES_PER_BLOCK: &str = "bytes_per_block";
const BLOCKS_PER_KEY: &str = "blocks_per_key";
const BLOCKS: &str = "blocks";
const SIZE: &str = "size";

/// At least one block, and the end of the last segment is a byte offset that fits a `u64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    block_shift: u32,
    /// Without the padding.
    blocks: u64,
}

impl Geometry {
    pub(crate) fn new(size: u64, block_size: u64) -> Result<Self> {
        if !block_size.is_power_of_two() {
            return Err(Error::BadBlockSize { block_size });
        }
        let blocks = size / block_size;
        let padded = blocks.checked_next_multiple_of(SEGMENT_BLOCKS);
        match padded.and_then(|padded| padded.checked_mul(block_size)) {
            None | Some(0) => Err(Error::BadSize { size, block_size }),
            Some(_) => Ok(Self { block_shift: block_size.ilog2(), blocks }),
        }
    }

    pub(crate) fn load(kv: &dyn KvStore) -> Result<Self> {
        if kv.scan(FIELDS, b"", None).next().transpose()?.is_none() {
            return Err(Error::Missing);
        }
        let read = |field: &'static str| {
            let value = kv.get(FIELDS, field.as_bytes())?.and_then(|value| value.try_into().ok());
            value.map(u64::from_le_bytes).ok_or(Error::BadField { field })
        };
        let geometry =
            Self::new(read(SIZE)?, read(BYTES_PER_BLOCK)?).map_err(|error| match error {
                Error::BadBlockSize { .. } => Error::BadField { field: BYTES_PER_BLOCK },
                _ => Error::BadField { field: SIZE },
            })?;
        for (field, expected) in geometry.fields() {
            if read(field)? != expected {
                return Err(Error::BadField { field });
            }
        }
        Ok(geometry)
    }

    pub(crate) fn save(self, batch: &mut Batch) {
        for (field, value) in self.fields() {
            batch.set(FIELDS, field.as_bytes(), &value.to_le_bytes());
        }
    }

    fn fields(self) -> [(&'static str, u64); 4] {
        [
            (BYTES_PER_BLOCK, self.block_size()),
            (BLOCKS_PER_KEY, SEGMENT_BLOCKS),
            (SIZE, self.size()),
            (BLOCKS, self.padding().end),
        ]
    }

    pub(crate) fn block_size(self) -> u64 {
        self.offset_of(1)
    }

    pub(crate) fn size(self) -> u64 {
        self.offset_of(self.blocks)
    }

    /// The blocks of the last segment that lie past the size.
    pub(crate) fn padding(self) -> Range<u64> {
        self.blocks..self.blocks.next_multiple_of(SEGMENT_BLOCKS)
    }

    pub(crate) fn offset_of(self, block: u64) -> u64 {
        block << self.block_shift
    }

    /// The block that starts at `offset`, if one does.
    pub(crate) fn block_at(self, offset: u64) -> Option<u64> {
        (offset.trailing_zeros() >= self.block_shift).then_some(offset >> self.block_shift)
    }

    pub(crate) fn blocks_of(self, extent: Range<u64>) -> Result<Range<u64>> {
        if extent.start > extent.end || extent.end > self.size() {
            return Err(Error::OutOfRange { extent, size: self.size() });
        }
        match (self.block_at(extent.start), self.block_at(extent.end)) {
            (Some(first), Some(end)) => Ok(first..end),
            _ => Err(Error::Misaligned { extent, block_size: self.block_size() }),
        }
    }
}
