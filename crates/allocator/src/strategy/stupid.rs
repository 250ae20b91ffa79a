//! BlueStore's first allocator, under its own name: extents in bins by length.

use std::mem;

use super::Strategy;
use crate::extent::{Extent, Fit, Want, merge_runs};
use crate::extent_tree::ExtentTree;

const BINS: usize = 10;

/// Extents in one bin never touch. Extents in different bins may.
#[derive(Default)]
pub(crate) struct Stupid {
    bins: [ExtentTree; BINS],
    /// Whether nothing has been inserted since extents were last merged across bins.
    fully_merged: bool,
}

/// The bit length of `blocks`, up to the last bin: bin 3 holds 4 to 7 blocks.
fn bin_of(blocks: u64) -> usize {
    ((u64::BITS - blocks.leading_zeros()) as usize).min(BINS - 1)
}

impl Stupid {
    /// The first fit of the four passes.
    ///
    /// A pass from block 0 finds only extents that start below the hint, since the pass before it
    /// has ruled out the others.
    fn search(&self, want: Want) -> Option<Fit> {
        let home = bin_of(want.blocks);
        let whole =
            |from| self.bins[home..].iter().find_map(|bin| bin.first_fit(want, from, want.blocks));
        let part = |from| {
            self.bins[..=home].iter().rev().find_map(|bin| bin.first_fit(want, from, want.unit))
        };
        whole(want.hint).or_else(|| whole(0)).or_else(|| part(want.hint)).or_else(|| part(0))
    }

    /// Cuts `piece` out of `free` and re-bins the leftovers.
    fn carve(&mut self, Fit { free, piece }: Fit) {
        let bin = bin_of(free.len());
        let [head, tail] = free.around(piece);
        if bin_of(tail.len()) == bin {
            self.bins[bin].replace(free, tail);
        } else {
            self.bins[bin].remove(free);
            self.file(tail);
        }
        self.file(head);
    }

    /// Merges `extent` with its neighbours in its bin, and again in each bin that it moves up to.
    fn file(&mut self, mut extent: Extent) {
        while !extent.is_empty() {
            let bin = bin_of(extent.len());
            extent = self.bins[bin].absorb_neighbours(extent);
            if bin_of(extent.len()) == bin {
                return self.bins[bin].insert(extent);
            }
        }
    }

    /// An aligned unit can lie across touching extents of different bins, where no pass sees it.
    fn merge_across_bins(&mut self) {
        let old = mem::take(self);
        for run in old.runs() {
            self.bins[bin_of(run.len())].insert(run);
        }
        self.fully_merged = true;
    }

    fn containing(&self, block: u64) -> Option<Extent> {
        self.bins.iter().find_map(|bin| bin.containing(block))
    }
}

impl Strategy for Stupid {
    fn take(&mut self, want: Want) -> Option<Extent> {
        let mut fit = self.search(want);
        if fit.is_none() && !self.fully_merged {
            self.merge_across_bins();
            fit = self.search(want);
        }
        let fit = fit?;
        self.carve(fit);
        Some(fit.piece)
    }

    fn insert(&mut self, extent: Extent) {
        self.fully_merged = false;
        self.file(extent);
    }

    fn insert_merged(&mut self, extent: Extent) {
        let run = self.bins.iter_mut().fold(extent, |run, bin| bin.absorb_neighbours(run));
        self.insert(run);
    }

    fn remove(&mut self, extent: Extent) -> bool {
        let mut fits = Vec::new();
        let mut next = extent.start;
        while next < extent.end {
            let Some(free) = self.containing(next) else { return false };
            fits.push(Fit { free, piece: Extent::new(next, free.end.min(extent.end)) });
            next = free.end;
        }
        // Only the first has a head left over, and only the last a tail, so re-binning one never
        // merges it with another that is still to be carved.
        fits.into_iter().for_each(|fit| self.carve(fit));
        true
    }

    fn any_free(&self, extent: Extent) -> bool {
        self.bins.iter().any(|bin| bin.overlaps(extent))
    }

    fn runs(&self) -> impl Iterator<Item = Extent> {
        merge_runs(self.bins.iter().map(ExtentTree::iter))
    }

    fn heap_bytes(&self) -> usize {
        self.bins.iter().map(ExtentTree::heap_bytes).sum()
    }
}
