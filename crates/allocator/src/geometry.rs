use std::ops::Range;

use crate::error::MAX_BLOCKS;
use crate::{Error, Request, Result};

/// The size of a device and of its blocks, the smallest pieces that an allocator tracks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    blocks: u64,
    block_shift: u32,
}

impl Geometry {
    /// The most blocks that a device may have: 256 TiB of 4 KiB blocks, whose bitmap takes 8 GiB.
    pub const MAX_BLOCKS: u64 = MAX_BLOCKS;

    /// A device of `size` bytes, rounded down to whole blocks. `block_size` is a power of two.
    pub fn new(size: u64, block_size: u64) -> Result<Self> {
        if !block_size.is_power_of_two() {
            return Err(Error::BadBlockSize(block_size));
        }
        let blocks = size / block_size;
        if !(1..=Self::MAX_BLOCKS).contains(&blocks) {
            return Err(Error::BadSize { size, block_size });
        }
        Ok(Self { blocks, block_shift: block_size.ilog2() })
    }

    /// The bytes in the device's whole blocks.
    pub fn size(self) -> u64 {
        self.blocks << self.block_shift
    }

    /// The bytes in one block.
    pub fn block_size(self) -> u64 {
        1 << self.block_shift
    }

    /// Checks that `extent` is whole blocks of this device. It may be empty.
    pub fn check_extent(self, extent: &Range<u64>) -> Result<()> {
        let (size, block_size) = (self.size(), self.block_size());
        if extent.start > extent.end || extent.end > size {
            return Err(Error::OutOfRange { extent: extent.clone(), size });
        }
        if !extent.start.is_multiple_of(block_size) || !extent.end.is_multiple_of(block_size) {
            return Err(Error::Misaligned { extent: extent.clone(), block_size });
        }
        Ok(())
    }

    /// Checks `request`, and returns it with its unit at least a block and its maximum extent
    /// rounded down to whole units.
    pub fn check_request(self, request: Request) -> Result<Request> {
        let Request { len, max_extent, .. } = request;
        let block_size = self.block_size();
        let unit = if request.unit == 0 { block_size } else { request.unit };
        if !unit.is_power_of_two() || unit < block_size {
            return Err(Error::BadUnit { unit, block_size });
        }
        if !len.is_multiple_of(unit) {
            return Err(Error::BadLength { len, unit });
        }
        if max_extent < unit {
            return Err(Error::BadMaxExtent { max_extent, unit });
        }
        Ok(request.unit(unit).max_extent(max_extent - max_extent % unit))
    }

    pub(crate) fn blocks(self) -> u64 {
        self.blocks
    }

    pub(crate) fn to_blocks(self, bytes: u64) -> u64 {
        bytes >> self.block_shift
    }

    pub(crate) fn to_bytes(self, blocks: u64) -> u64 {
        blocks << self.block_shift
    }
}
