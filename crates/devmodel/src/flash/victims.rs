//! The full blocks, arranged so that the next to clean is found without looking at them all.

use super::options::Cleaning;

/// A circular list of blocks for each count of valid pages. A block joins the end of a list whenever
/// it loses a page, so the first of each list is its oldest.
#[derive(Debug)]
pub(super) struct Victims {
    /// One for each block, and then the head of each list.
    nodes: Vec<Node>,
    blocks: usize,
}

#[derive(Clone, Copy, Debug)]
struct Node {
    /// A node in no list is its own neighbour.
    previous: usize,
    next: usize,
    joined_at: u64,
}

impl Victims {
    pub(super) fn new(blocks: usize, pages_per_block: usize) -> Self {
        let alone = |node| Node { previous: node, next: node, joined_at: 0 };
        Self { nodes: (0..=blocks + pages_per_block).map(alone).collect(), blocks }
    }

    pub(super) fn insert(&mut self, block: usize, valid: usize, now: u64) {
        let head = self.blocks + valid;
        let last = std::mem::replace(&mut self.nodes[head].previous, block);
        self.nodes[last].next = block;
        self.nodes[block] = Node { previous: last, next: head, joined_at: now };
    }

    /// Returns whether the block was there.
    pub(super) fn remove(&mut self, block: usize) -> bool {
        let Node { previous, next, .. } = self.nodes[block];
        self.nodes[previous].next = next;
        self.nodes[next].previous = previous;
        self.nodes[block] = Node { previous: block, next: block, joined_at: 0 };
        next != block
    }

    /// `None` if all their pages are valid.
    pub(super) fn choose(&self, cleaning: Cleaning, now: u64) -> Option<usize> {
        let pages = self.nodes.len() - self.blocks - 1;
        let firsts = (0..pages).map(|valid| (valid, self.nodes[self.blocks + valid].next));
        let mut oldest = firsts.filter(|&(_, node)| node < self.blocks);
        let benefit = |&(valid, block): &(usize, usize)| {
            let age = now - self.nodes[block].joined_at + 1;
            age as f64 * (pages - valid) as f64 / (2 * valid) as f64
        };
        let chosen = match cleaning {
            Cleaning::Greedy => oldest.next(),
            Cleaning::CostBenefit => oldest.max_by(|a, b| benefit(a).total_cmp(&benefit(b))),
        };
        chosen.map(|(_, block)| block)
    }
}
