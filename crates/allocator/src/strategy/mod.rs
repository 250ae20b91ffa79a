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

use crate::extent::{Extent, Want};

/// A set of free blocks and a policy for choosing among them. Extents are never empty, and lie
/// within the device.
pub(crate) trait Strategy: Send {
    /// Removes and returns one aligned piece of at most the wanted length. `None` means that not
    /// one aligned unit is free.
    fn take(&mut self, want: Want) -> Option<Extent>;

    /// Adds an extent of which no block is free.
    fn insert(&mut self, extent: Extent);

    /// Like `insert`, and merges it with the extents that it touches.
    fn insert_merged(&mut self, extent: Extent) {
        self.insert(extent);
    }

    /// Removes `extent` if all of it is free, and says whether it was.
    fn remove(&mut self, extent: Extent) -> bool;

    fn any_free(&self, extent: Extent) -> bool;

    /// The free space in order, as runs that do not touch.
    fn runs(&self) -> impl Iterator<Item = Extent>;

    fn heap_bytes(&self) -> usize;
}
