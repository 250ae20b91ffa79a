//! The *header*: the start of a device, which holds all that has a fixed address.
//!
//! ```text
//!           labels        stamp   journal's mark   owner    BlueFS   spares   end
//! long      0, 1M, 1.5M   1M+4K   1M+8K            1M+12K   1M+64K   +512K    2M
//! short     0, 72K, 124K  4K      8K               12K      16K      +72K     128K
//! format 1  0, 32K, 60K   4K      8K               12K      16K      +32K     64K
//! ```
//!
//! The stamp, the owner and BlueFS's superblock each have a spare copy, too far away for a run of
//! 64 KiB to take both. Other tools like to wipe the first MiB, so the long header keeps nothing there
//! that is not elsewhere too. The short one is for a device that cannot spare 2 MiB. A store of
//! format 1 keeps its own if its data starts right after that.

use std::ops::Range;

use super::BLOCK;

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Header {
    /// The first copy is the one that counts, if it can be read.
    pub(crate) labels: [u64; 3],
    stamp: u64,
    superblocks: u64,
    /// How far each spare copy is from the first.
    spare_distance: u64,
    /// A multiple of every allocation unit.
    pub(crate) end: u64,
}

/// A header has two places for BlueFS's superblocks, so that a new BlueFS can be made beside the old.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Slot {
    First = 0,
    Second = 1,
}

/// The parts of the long header that mean nothing, and in a sparse file are ballast. btrfs frees
/// only whole extents, so the written part has unwritten blocks on both sides.
pub(crate) const WRITTEN_BALLAST: Range<u64> = 2 * BLOCK..MIB - BLOCK;
pub(crate) const UNWRITTEN_BALLAST: [Range<u64>; 4] = [
    BLOCK..2 * BLOCK,
    MIB - BLOCK..MIB,
    MIB + MIB / 8..MIB + MIB / 2,
    MIB + MIB / 2 + MIB / 8..2 * MIB,
];

impl Header {
    pub(crate) const FORMAT_1: Self = Self {
        labels: [0, 32 << 10, 60 << 10],
        stamp: BLOCK,
        superblocks: 16 << 10,
        spare_distance: 32 << 10,
        end: 64 << 10,
    };
    pub(crate) const SHORT: Self = Self {
        labels: [0, 72 << 10, 124 << 10],
        spare_distance: 72 << 10,
        end: 128 << 10,
        ..Self::FORMAT_1
    };
    pub(crate) const LONG: Self = Self {
        labels: [0, MIB, MIB + MIB / 2],
        stamp: MIB + BLOCK,
        superblocks: MIB + (64 << 10),
        spare_distance: MIB / 2,
        end: 2 * MIB,
    };
    /// By the number that a label has for each.
    pub(crate) const ALL: [Self; 3] = [Self::LONG, Self::FORMAT_1, Self::SHORT];

    pub(crate) fn stamps(self) -> [u64; 2] {
        self.with_spare(self.stamp)
    }

    /// Where BlueFS's pair of superblocks starts, and its spare one.
    #[cfg(feature = "rocksdb")]
    pub(crate) fn superblocks(self, slot: Slot) -> [u64; 2] {
        self.with_spare(self.superblocks + slot as u64 * 2 * BLOCK)
    }

    /// Where the device with the journal says how far that is durable.
    pub(crate) fn journal_mark(self) -> u64 {
        self.stamp + BLOCK
    }

    /// Where a device has its [`Owner`](super::owner::Owner).
    pub(crate) fn owners(self) -> [u64; 2] {
        self.with_spare(self.stamp + 2 * BLOCK)
    }

    fn with_spare(self, address: u64) -> [u64; 2] {
        [address, address + self.spare_distance]
    }
}
