use std::mem;

use crate::extent::{Extent, Fit, Want};
use crate::probe;

/// A node splits when it reaches this many entries.
const FULL: usize = 32;
/// A node other than the root joins a sibling when it has fewer entries than this.
const SPARSE: usize = FULL * 3 / 8;

#[derive(Default)]
pub(super) struct Node {
    /// The start of the first extent below this node.
    start: u64,
    /// The length of the longest.
    longest: u64,
    entries: Entries,
}

/// All leaves are at the same depth.
enum Entries {
    Leaf(Vec<Extent>),
    Branch(Vec<Node>),
}

impl Default for Entries {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Node {
    fn new(entries: Entries) -> Self {
        let mut node = Self { start: 0, longest: 0, entries };
        node.summarize();
        node
    }

    /// The last extent that starts before `block`.
    pub(super) fn last_before(&self, block: u64) -> Option<Extent> {
        match &self.entries {
            Entries::Leaf(extents) => {
                extents.iter().take_while(|e| e.start < block).last().copied()
            }
            Entries::Branch(nodes) => {
                nodes.iter().take_while(|n| n.start < block).last()?.last_before(block)
            }
        }
    }

    pub(super) fn first_fit(&self, want: Want, from: u64, at_least: u64) -> Option<Fit> {
        probe::examined();
        if self.longest < at_least {
            return None;
        }
        match &self.entries {
            Entries::Leaf(extents) => {
                extents.iter().skip_while(|e| e.end <= from).find_map(|&free| {
                    probe::examined();
                    Some(Fit { free, piece: want.cut(free, from, at_least)? })
                })
            }
            Entries::Branch(nodes) => nodes[child_for(nodes, from)..]
                .iter()
                .find_map(|node| node.first_fit(want, from, at_least)),
        }
    }

    pub(super) fn iter(&self) -> Box<dyn Iterator<Item = Extent> + '_> {
        match &self.entries {
            Entries::Leaf(extents) => Box::new(extents.iter().copied()),
            Entries::Branch(nodes) => Box::new(nodes.iter().flat_map(Self::iter)),
        }
    }

    /// Calls `change` with the leaf and the index at which `start` belongs. It may add or remove
    /// one extent. Every node below this one is balanced afterwards.
    pub(super) fn edit(
        &mut self,
        start: u64,
        change: impl FnOnce(&mut Vec<Extent>, usize),
        heap: &mut usize,
    ) {
        match &mut self.entries {
            Entries::Leaf(extents) => {
                if extents.capacity() == 0 {
                    *extents = new_entries(heap);
                }
                let at = extents.iter().take_while(|extent| extent.start < start).count();
                change(extents, at);
                self.summarize();
            }
            Entries::Branch(nodes) => {
                let at = child_for(nodes, start);
                let was_longest = nodes[at].longest;
                nodes[at].edit(start, change, heap);
                let longest = nodes[at].longest;
                rebalance(nodes, at, heap);
                self.start = nodes[0].start;
                if longest >= self.longest {
                    self.longest = longest;
                } else if was_longest == self.longest {
                    self.summarize();
                }
            }
        }
    }

    /// Adds a level above a full root, or drops one that has a single child.
    pub(super) fn rebalance_as_root(&mut self, heap: &mut usize) {
        if self.len() == FULL {
            let mut nodes = new_entries(heap);
            nodes.push(mem::take(self));
            rebalance(&mut nodes, 0, heap);
            *self = Self::new(Entries::Branch(nodes));
        } else if let Entries::Branch(nodes) = &mut self.entries
            && nodes.len() == 1
        {
            *heap -= FULL * size_of::<Self>();
            *self = nodes.remove(0);
        }
    }

    /// Checks every summary and every node's size, and counts the heap bytes afresh.
    #[cfg(test)]
    pub(super) fn audit(&self) -> usize {
        assert_eq!(self.start, self.iter().next().map_or(0, |extent| extent.start));
        assert_eq!(self.longest, self.iter().map(Extent::len).max().unwrap_or(0));
        match &self.entries {
            Entries::Leaf(extents) => extents.capacity() * size_of::<Extent>(),
            Entries::Branch(nodes) => {
                assert!(nodes.iter().all(|node| (SPARSE..FULL).contains(&node.len())));
                nodes.capacity() * size_of::<Self>() + nodes.iter().map(Self::audit).sum::<usize>()
            }
        }
    }

    fn len(&self) -> usize {
        match &self.entries {
            Entries::Leaf(extents) => extents.len(),
            Entries::Branch(nodes) => nodes.len(),
        }
    }

    fn summarize(&mut self) {
        let (start, longest) = match &self.entries {
            Entries::Leaf(extents) => {
                (extents.first().map(|e| e.start), extents.iter().map(|e| e.len()).max())
            }
            Entries::Branch(nodes) => {
                (nodes.first().map(|n| n.start), nodes.iter().map(|n| n.longest).max())
            }
        };
        self.start = start.unwrap_or(0);
        self.longest = longest.unwrap_or(0);
    }
}

/// The last child that starts at or before `block`, or else the first.
fn child_for(nodes: &[Node], block: u64) -> usize {
    nodes[1..].iter().take_while(|node| node.start <= block).count()
}

/// Splits `nodes[at]` if it is full, and evens it out with a sibling if it is sparse.
fn rebalance(nodes: &mut Vec<Node>, at: usize, heap: &mut usize) {
    let left = match nodes[at].len() {
        FULL => {
            let empty = match nodes[at].entries {
                Entries::Leaf(_) => Entries::Leaf(new_entries(heap)),
                Entries::Branch(_) => Entries::Branch(new_entries(heap)),
            };
            nodes.insert(at + 1, Node::new(empty));
            at
        }
        ..SPARSE => at.saturating_sub(1),
        _ => return,
    };
    let [first, second, ..] = &mut nodes[left..] else {
        unreachable!("a branch has at least two children")
    };
    match (&mut first.entries, &mut second.entries) {
        (Entries::Leaf(first), Entries::Leaf(second)) => share(first, second, heap),
        (Entries::Branch(first), Entries::Branch(second)) => share(first, second, heap),
        _ => unreachable!("siblings are of the same depth"),
    }
    first.summarize();
    second.summarize();
    if second.len() == 0 {
        nodes.remove(left + 1);
    }
}

/// Moves all entries into `first` if they fit, or else leaves half in each.
fn share<T>(first: &mut Vec<T>, second: &mut Vec<T>, heap: &mut usize) {
    let total = first.len() + second.len();
    if total < FULL {
        first.append(second);
        *heap -= FULL * size_of::<T>();
    } else if first.len() > total / 2 {
        second.splice(..0, first.drain(total / 2..));
    } else {
        first.extend(second.drain(..total / 2 - first.len()));
    }
}

/// Entries never outgrow this capacity, which makes the count of heap bytes exact.
fn new_entries<T>(heap: &mut usize) -> Vec<T> {
    *heap += FULL * size_of::<T>();
    Vec::with_capacity(FULL)
}
