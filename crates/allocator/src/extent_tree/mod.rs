//! A B-tree of extents by offset, in which each node knows the longest extent below it.
//!
//! That is what `BTreeMap` cannot offer: a first-fit search skips every subtree that holds only
//! short extents, so it stays logarithmic however fragmented the device is.

mod node;

use node::Node;

use crate::extent::{Extent, Fit, Want};

/// Extents that neither overlap nor are empty.
#[derive(Default)]
pub(crate) struct ExtentTree {
    root: Node,
    heap_bytes: usize,
}

impl ExtentTree {
    pub(crate) fn insert(&mut self, extent: Extent) {
        self.edit(extent.start, |leaf, at| leaf.insert(at, extent));
    }

    /// `extent` must be in the tree.
    pub(crate) fn remove(&mut self, extent: Extent) {
        self.edit(extent.start, |leaf, at| assert_eq!(leaf.remove(at), extent));
    }

    /// Puts `new` in the place of `old`. No other extent may lie between them.
    pub(crate) fn replace(&mut self, old: Extent, new: Extent) {
        self.edit(old.start, |leaf, at| assert_eq!(std::mem::replace(&mut leaf[at], new), old));
    }

    /// The extent that `block` is in.
    pub(crate) fn containing(&self, block: u64) -> Option<Extent> {
        self.root.last_before(block + 1).filter(|extent| block < extent.end)
    }

    pub(crate) fn overlaps(&self, extent: Extent) -> bool {
        self.root.last_before(extent.end).is_some_and(|last| extent.start < last.end)
    }

    /// The extents that end where `gap` starts, and start where it ends.
    pub(crate) fn neighbours(&self, gap: Extent) -> [Option<Extent>; 2] {
        let last = self.root.last_before(gap.end + 1);
        let after = last.filter(|last| last.start == gap.end);
        let before = if after.is_some() { self.root.last_before(gap.start) } else { last };
        [before.filter(|before| before.end == gap.start), after]
    }

    /// Widens `gap` over its [`neighbours`](Self::neighbours), and removes those.
    pub(crate) fn absorb_neighbours(&mut self, gap: Extent) -> Extent {
        let [before, after] = self.neighbours(gap);
        before.into_iter().chain(after).for_each(|neighbour| self.remove(neighbour));
        Extent::new(before.unwrap_or(gap).start, after.unwrap_or(gap).end)
    }

    /// The lowest piece at or after `from` that is `at_least` long.
    pub(crate) fn first_fit(&self, want: Want, from: u64, at_least: u64) -> Option<Fit> {
        self.root.first_fit(want, from, at_least)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Extent> {
        self.root.iter()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    fn edit(&mut self, start: u64, change: impl FnOnce(&mut Vec<Extent>, usize)) {
        self.root.edit(start, change, &mut self.heap_bytes);
        self.root.rebalance_as_root(&mut self.heap_bytes);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn agrees_with_a_plain_map_while_it_grows_several_levels_and_shrinks_again() {
        let mut rng = fastrand::Rng::with_seed(3);
        let (mut tree, mut plain) = (ExtentTree::default(), BTreeMap::new());
        let mut slots: Vec<u64> = (0..30_000).collect();
        // Each round visits every slot of 100 blocks: to fill it, to change it, and to empty it.
        for round in 0..3 {
            rng.shuffle(&mut slots);
            for &slot in &slots {
                let start = slot * 100 + rng.u64(..30);
                let new = Extent::new(start, start + rng.u64(1..70));
                match plain.remove(&slot) {
                    None => tree.insert(new),
                    Some(old) if round == 1 => tree.replace(old, new),
                    Some(old) => tree.remove(old),
                }
                plain.extend((round < 2).then_some((slot, new)));

                let want = Want { blocks: rng.u64(1..70), unit: 1, hint: rng.u64(..3_000_000) };
                let mut later = plain.range(want.hint / 100..).map(|(_, &extent)| extent);
                let containing =
                    later.clone().next().filter(|e| (e.start..e.end).contains(&want.hint));
                assert_eq!(tree.containing(want.hint), containing);
                let fit = later.find_map(|free| want.cut(free, want.hint, want.blocks));
                assert_eq!(tree.first_fit(want, want.hint, want.blocks).map(|fit| fit.piece), fit);
            }
            assert!(tree.iter().eq(plain.values().copied()));
            assert_eq!(tree.heap_bytes(), tree.root.audit());
        }
    }
}
