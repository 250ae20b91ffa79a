//! A tree of bounded memory, whose shortest extents spill into a bitmap.

use super::bits::State;
use super::{Bitmap, Strategy, Tree};
use crate::extent::{Extent, Want, merge_runs};

/// Each free run lies wholly in the tree or wholly in the bitmap.
pub(crate) struct Hybrid {
    tree: Tree,
    /// Made at the first spill.
    bitmap: Option<Bitmap>,
    tree_bytes: usize,
    device_blocks: u64,
}

impl Hybrid {
    pub(crate) fn new(device_blocks: u64, tree_bytes: usize) -> Self {
        Self { tree: Tree::new(device_blocks), bitmap: None, tree_bytes, device_blocks }
    }

    fn spill(&mut self) {
        while self.tree.heap_bytes() > self.tree_bytes
            && let Some(shortest) = self.tree.pop_shortest()
        {
            self.bitmap.get_or_insert_with(|| Bitmap::new(self.device_blocks)).insert(shortest);
        }
    }

    /// The whole length from the tree, or else the longer of what the tree and the bitmap offer.
    fn take_from_either(&mut self, want: Want) -> Option<Extent> {
        if let Some(fit) = self.tree.find_whole(want) {
            return Some(self.tree.carve(fit));
        }
        let part = self.tree.find_part(want);
        if let Some(bitmap) = &mut self.bitmap
            && let Some(piece) = bitmap.find(want)
            && part.is_none_or(|part| part.piece.len() < piece.len())
        {
            bitmap.set(piece, State::Used);
            return Some(piece);
        }
        Some(self.tree.carve(part?))
    }
}

impl Strategy for Hybrid {
    fn take(&mut self, want: Want) -> Option<Extent> {
        let piece = self.take_from_either(want);
        self.spill();
        piece
    }

    fn insert(&mut self, extent: Extent) {
        let run = self.bitmap.as_mut().map_or(extent, |bitmap| bitmap.absorb_neighbours(extent));
        self.tree.insert(run);
        self.spill();
    }

    fn remove(&mut self, extent: Extent) -> bool {
        let removed = self.tree.remove(extent)
            || self.bitmap.as_mut().is_some_and(|bitmap| bitmap.remove(extent));
        self.spill();
        removed
    }

    fn any_free(&self, extent: Extent) -> bool {
        self.tree.any_free(extent)
            || self.bitmap.as_ref().is_some_and(|bitmap| bitmap.any_free(extent))
    }

    fn runs(&self) -> impl Iterator<Item = Extent> {
        let tree: Box<dyn Iterator<Item = Extent>> = Box::new(self.tree.runs());
        merge_runs([tree, Box::new(self.bitmap.iter().flat_map(Bitmap::runs))])
    }

    fn heap_bytes(&self) -> usize {
        self.tree.heap_bytes() + self.bitmap.as_ref().map_or(0, Bitmap::heap_bytes)
    }
}
