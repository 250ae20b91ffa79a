//! Fully merged extents, indexed by offset and by length.

use std::collections::BTreeSet;

use super::Strategy;
use crate::extent::{Extent, Fit, Want};
use crate::extent_tree::ExtentTree;
use crate::probe;

/// Best fit takes over when less than one part in this many is free.
const SHORT_OF_SPACE: u64 = 10;
/// `BTreeSet` does not tell its size. This is a 16-byte key in nodes a little over half full.
const BY_LENGTH_ENTRY_BYTES: usize = 32;

/// Both indexes hold the same extents, and no two of them touch.
pub(crate) struct Tree {
    by_offset: ExtentTree,
    /// Length, then start.
    by_length: BTreeSet<(u64, u64)>,
    free_blocks: u64,
    device_blocks: u64,
}

impl Tree {
    pub(crate) fn new(device_blocks: u64) -> Self {
        Self {
            by_offset: ExtentTree::default(),
            by_length: BTreeSet::new(),
            free_blocks: 0,
            device_blocks,
        }
    }

    /// A piece of the whole wanted length. First fit keeps consecutive writes together; best fit
    /// saves the long extents once there are few.
    pub(super) fn find_whole(&self, want: Want) -> Option<Fit> {
        if self.free_blocks < self.device_blocks / SHORT_OF_SPACE {
            return first_usable(self.by_length.range((want.blocks, 0)..), want, want.blocks);
        }
        let first_fit = |from| self.by_offset.first_fit(want, from, want.blocks);
        first_fit(want.hint).or_else(|| first_fit(0))
    }

    /// A piece of the longest extent that holds an aligned unit.
    pub(super) fn find_part(&self, want: Want) -> Option<Fit> {
        first_usable(self.by_length.range((want.unit, 0)..).rev(), want, want.unit)
    }

    /// Cuts the piece out of its extent, and returns it.
    pub(super) fn carve(&mut self, Fit { free, piece }: Fit) -> Extent {
        let [head, tail] = free.around(piece);
        if tail.is_empty() {
            self.unlink(free);
        } else {
            self.resize(free, tail);
        }
        if !head.is_empty() {
            self.link(head);
        }
        piece
    }

    pub(super) fn pop_shortest(&mut self) -> Option<Extent> {
        let &(length, start) = self.by_length.first()?;
        let extent = Extent::new(start, start + length);
        self.unlink(extent);
        Some(extent)
    }

    fn link(&mut self, extent: Extent) {
        self.by_offset.insert(extent);
        self.by_length.insert((extent.len(), extent.start));
        self.free_blocks += extent.len();
    }

    fn unlink(&mut self, extent: Extent) {
        self.by_offset.remove(extent);
        self.by_length.remove(&(extent.len(), extent.start));
        self.free_blocks -= extent.len();
    }

    fn resize(&mut self, old: Extent, new: Extent) {
        self.by_offset.replace(old, new);
        self.by_length.remove(&(old.len(), old.start));
        self.by_length.insert((new.len(), new.start));
        self.free_blocks = self.free_blocks - old.len() + new.len();
    }
}

fn first_usable<'a>(
    mut by_length: impl Iterator<Item = &'a (u64, u64)>,
    want: Want,
    at_least: u64,
) -> Option<Fit> {
    by_length.find_map(|&(length, start)| {
        probe::examined();
        let free = Extent::new(start, start + length);
        Some(Fit { free, piece: want.cut(free, 0, at_least)? })
    })
}

impl Strategy for Tree {
    fn take(&mut self, want: Want) -> Option<Extent> {
        let fit = self.find_whole(want).or_else(|| self.find_part(want))?;
        Some(self.carve(fit))
    }

    fn insert(&mut self, extent: Extent) {
        match self.by_offset.neighbours(extent) {
            [None, None] => self.link(extent),
            [Some(before), None] => self.resize(before, Extent::new(before.start, extent.end)),
            [None, Some(after)] => self.resize(after, Extent::new(extent.start, after.end)),
            [Some(before), Some(after)] => {
                self.unlink(after);
                self.resize(before, Extent::new(before.start, after.end));
            }
        }
    }

    fn remove(&mut self, piece: Extent) -> bool {
        let free = self.by_offset.containing(piece.start).filter(|free| piece.end <= free.end);
        free.map(|free| self.carve(Fit { free, piece })).is_some()
    }

    fn any_free(&self, extent: Extent) -> bool {
        self.by_offset.overlaps(extent)
    }

    fn runs(&self) -> impl Iterator<Item = Extent> {
        self.by_offset.iter()
    }

    fn heap_bytes(&self) -> usize {
        self.by_offset.heap_bytes() + self.by_length.len() * BY_LENGTH_ENTRY_BYTES
    }
}
