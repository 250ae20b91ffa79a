//! The *header*: the start of a device, which holds all that has a fixed address.
//!
//! ```text
//!            labels        stamp   journal's mark   owner    superblocks   end
//! format 1   0             4K      8K               12K                    64K
//! format 2   0, 1M, 1.5M   1M+4K   1M+8K            1M+12K   1M+64K        2M
//! ```
//!
//! Other tools like to wipe the first MiB, so format 2 keeps nothing there that is not elsewhere too.

#![cfg_attr(not(feature = "rocksdb"), expect(dead_code))]

use std::ops::Range;

use super::BLOCK;

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Header {
    /// The first copy is the one that counts, if it can be read.
    pub(crate) labels: &'static [u64],
    pub(crate) stamp: u64,
    /// A multiple of every allocation unit.
    pub(crate) end: u64,
}

/// Where the main device of format 2 has BlueFS's superblocks.
pub(crate) const SUPERBLOCKS: u64 = MIB + (64 << 10);

/// The parts of format 2's header that mean nothing, and in a sparse file are ballast. btrfs frees
/// only whole extents, so the written part has unwritten blocks on both sides.
pub(crate) const WRITTEN_BALLAST: Range<u64> = 2 * BLOCK..MIB - BLOCK;
pub(crate) const UNWRITTEN_BALLAST: [Range<u64>; 4] = [
    BLOCK..2 * BLOCK,
    MIB - BLOCK..MIB,
    MIB + MIB / 8..MIB + MIB / 2,
    MIB + MIB / 2 + BLOCK..2 * MIB,
];

impl Header {
    pub(crate) const FORMAT_1: Self = Self { labels: &[0], stamp: 4096, end: 64 << 10 };
    pub(crate) const FORMAT_2: Self =
        Self { labels: &[0, MIB, MIB + MIB / 2], stamp: MIB + 4096, end: 2 * MIB };

    /// Where the device with the journal says how far that is durable.
    pub(crate) fn journal_mark(self) -> u64 {
        self.stamp + BLOCK
    }

    /// Where a device has its [`Owner`](super::owner::Owner).
    pub(crate) fn owner(self) -> u64 {
        self.stamp + 2 * BLOCK
    }
}
