//! The four ways of keeping and choosing free space. Everything here counts in blocks.

mod bitmap;
mod bits;
mod hybrid;
mod stupid;
mod tree;

pub(crate) use bitmap::Bitmap;
pub(crate) use hybrid::Hybrid;
pub(crate) use stupid::Stupid;
pub(crate) use tree::Tree;

use crate::extent::Extent;

/// A set of free blocks and a policy for choosing among them. Extents are never empty, and lie
/// within the device.
pub(crate) trait Strategy: Send {
    /// Removes and returns one aligned piece of at most the wanted length. `None` means that not
    /// one aligned unit is free.
    fn take(&mut self, want: Want) -> Option<Extent>;

    /// Adds an extent of which no block is free.
    fn insert(&mut self, extent: Extent);

    /// Removes `extent` if all of it is free, and says whether it was.
    fn remove(&mut self, extent: Extent) -> bool;

    fn any_free(&self, extent: Extent) -> bool;

    /// The free space in order, as runs that do not touch.
    fn runs(&self) -> impl Iterator<Item = Extent>;

    fn heap_bytes(&self) -> usize;
}

/// One step of an allocation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Want {
    /// A multiple of `unit`, and not 0.
    pub(crate) blocks: u64,
    /// A power of two.
    pub(crate) unit: u64,
    /// At most the number of blocks in the device.
    pub(crate) hint: u64,
}

impl Want {
    /// The piece that `free` gives at or after `from`, if that is `at_least` long.
    pub(crate) fn cut(self, free: Extent, from: u64, at_least: u64) -> Option<Extent> {
        let start = self.round_up(free.start.max(from));
        let end = self.round_down(free.end).min(start + self.blocks);
        (start + at_least <= end).then_some(Extent::new(start, end))
    }

    fn round_down(self, blocks: u64) -> u64 {
        blocks & !(self.unit - 1)
    }

    fn round_up(self, blocks: u64) -> u64 {
        self.round_down(blocks + self.unit - 1)
    }
}

/// A piece to hand out, and the free extent that it lies in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fit {
    pub(crate) free: Extent,
    pub(crate) piece: Extent,
}
