//! The *header*: the start of a device, which holds all that has a fixed address.
//!
//! ```text
//!         labels        stamp   journal's mark   owner    BlueFS's superblocks   end
//! long    0, 1M, 1.5M   1M+4K   1M+8K            1M+12K   1M+64K                 2M
//! short   0, 32K, 60K   4K      8K               12K      16K                    64K
//! ```
//!
//! Other tools like to wipe the first MiB, so the long header keeps nothing there that is not
//! elsewhere too. The short one is for a device that cannot spare 2 MiB.

use std::ops::Range;

use super::BLOCK;

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Header {
    /// The first copy is the one that counts, if it can be read.
    pub(crate) labels: [u64; 3],
    pub(crate) stamp: u64,
    pub(crate) superblocks: u64,
    /// A multiple of every allocation unit.
    pub(crate) end: u64,
}

/// The parts of the long header that mean nothing, and in a sparse file are ballast. btrfs frees
/// only whole extents, so the written part has unwritten blocks on both sides.
pub(crate) const WRITTEN_BALLAST: Range<u64> = 2 * BLOCK..MIB - BLOCK;
pub(crate) const UNWRITTEN_BALLAST: [Range<u64>; 4] = [
    BLOCK..2 * BLOCK,
    MIB - BLOCK..MIB,
    MIB + MIB / 8..MIB + MIB / 2,
    MIB + MIB / 2 + BLOCK..2 * MIB,
];

impl Header {
    pub(crate) const SHORT: Self = Self {
        labels: [0, 32 << 10, 60 << 10],
        stamp: BLOCK,
        superblocks: 16 << 10,
        end: 64 << 10,
    };
    pub(crate) const LONG: Self = Self {
        labels: [0, MIB, MIB + MIB / 2],
        stamp: MIB + BLOCK,
        superblocks: MIB + (64 << 10),
        end: 2 * MIB,
    };

    /// Where the device with the journal says how far that is durable.
    pub(crate) fn journal_mark(self) -> u64 {
        self.stamp + BLOCK
    }

    /// Where a device has its [`Owner`](super::owner::Owner).
    pub(crate) fn owner(self) -> u64 {
        self.stamp + 2 * BLOCK
    }
}
