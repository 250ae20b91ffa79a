//! A file's bytes on the device. Each sector ends with its own checksum, because a power cut can
//! tear a block that is being written again, and cannot tear a sector.
//!
//! ```text
//! 0  the file's bytes, and then zeros   504  how many, u16   506  checksum, 48 bits
//! ```

use bluestore_blockdev::AlignedBuf;

use super::wire::{checksum, random};
use crate::error::Result;
use crate::extent::BLOCK;

pub(crate) const SECTOR: usize = 512;
/// How many of a file's bytes a sector holds.
pub(crate) const SECTOR_PAYLOAD: usize = 504;
pub(crate) const BLOCK_PAYLOAD: u64 = BLOCK / SECTOR as u64 * SECTOR_PAYLOAD as u64;

const COVERED: usize = SECTOR_PAYLOAD + 2;

/// Tells a file's sectors from those of every file that had the space before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileKey(pub(super) u64);

impl FileKey {
    pub(crate) fn random() -> Result<Self> {
        random().map(Self)
    }

    /// The blocks that hold `bytes`, which start at the file's block `first`.
    pub(crate) fn encode(self, first: u64, bytes: &[u8]) -> AlignedBuf {
        let blocks = bytes.len().div_ceil(BLOCK_PAYLOAD as usize);
        let (mut out, mut payloads) =
            (AlignedBuf::zeroed(blocks * BLOCK as usize), bytes.chunks(SECTOR_PAYLOAD));
        for (number, sector) in (first_sector(first)..).zip(out.chunks_mut(SECTOR)) {
            let payload = payloads.next().unwrap_or_default();
            sector[..payload.len()].copy_from_slice(payload);
            sector[SECTOR_PAYLOAD..COVERED].copy_from_slice(&(payload.len() as u16).to_le_bytes());
            let sum = self.sum(number, &sector[..COVERED]);
            sector[COVERED..].copy_from_slice(&sum[..SECTOR - COVERED]);
        }
        out
    }

    /// Whether this is the file's sector `number`, in a version that holds at least `len` bytes.
    pub(crate) fn verifies(self, number: u64, sector: &[u8], len: usize) -> bool {
        let (covered, sum) = sector.split_at(COVERED);
        let held = u16::from_le_bytes([covered[SECTOR_PAYLOAD], covered[SECTOR_PAYLOAD + 1]]);
        usize::from(held) >= len && self.sum(number, covered).starts_with(sum)
    }

    fn sum(self, number: u64, covered: &[u8]) -> [u8; 8] {
        let fields = [checksum(covered), self.0, number].map(u64::to_le_bytes);
        checksum(fields.as_flattened()).to_le_bytes()
    }
}

pub(crate) fn first_sector(block: u64) -> u64 {
    block * (BLOCK / SECTOR as u64)
}

pub(crate) fn xor(into: &mut [u8], other: &[u8]) {
    into.iter_mut().zip(other).for_each(|(into, other)| *into ^= other);
}
