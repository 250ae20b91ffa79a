//! The bottom level of the bitmap: one bit for each block, searched a word at a time.

use crate::extent::Extent;

const WORD: u64 = u64::BITS as u64;

/// What a block is. Its value is the word in which all blocks are so.
#[derive(Clone, Copy)]
#[repr(u64)]
pub(super) enum State {
    Used = 0,
    Free = u64::MAX,
}

pub(super) struct Bits(Vec<u64>);

impl Bits {
    /// All blocks start out used.
    pub(super) fn new(blocks: u64) -> Self {
        Self(vec![0; blocks.div_ceil(WORD) as usize])
    }

    pub(super) fn set(&mut self, extent: Extent, state: State) {
        for (index, mask) in masks(extent) {
            self.0[index] = self.0[index] & !mask | state as u64 & mask;
        }
    }

    /// The first block of `within` that is in `state`.
    pub(super) fn first(&self, state: State, within: Extent) -> Option<u64> {
        let (index, bits) = self.matches(state, within).find(|&(_, bits)| bits != 0)?;
        Some(index as u64 * WORD + u64::from(bits.trailing_zeros()))
    }

    /// The last block of `within` that is in `state`.
    pub(super) fn last(&self, state: State, within: Extent) -> Option<u64> {
        let (index, bits) = self.matches(state, within).rfind(|&(_, bits)| bits != 0)?;
        Some(index as u64 * WORD + u64::from(bits.ilog2()))
    }

    /// The length of the longest free run in `within`.
    pub(super) fn longest_run(&self, within: Extent) -> u32 {
        let (mut longest, mut open) = (0, 0);
        for (_, mut free) in self.matches(State::Free, within) {
            if free == u64::MAX {
                open += u64::BITS;
                continue;
            }
            longest = longest.max(open + free.trailing_ones());
            open = free.leading_ones();
            // Each round shortens every run in the word by one.
            let mut rounds = 0;
            while free != 0 {
                free &= free << 1;
                rounds += 1;
            }
            longest = longest.max(rounds);
        }
        longest.max(open)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of_val(self.0.as_slice())
    }

    /// Each word of `within`, with a 1 for each of its blocks that is in `state`.
    fn matches(
        &self,
        state: State,
        within: Extent,
    ) -> impl DoubleEndedIterator<Item = (usize, u64)> {
        masks(within).map(move |(index, mask)| (index, !(self.0[index] ^ state as u64) & mask))
    }
}

/// The index of each word that `extent` touches, and which of its bits.
fn masks(extent: Extent) -> impl DoubleEndedIterator<Item = (usize, u64)> {
    (extent.start / WORD..extent.end.div_ceil(WORD)).map(move |index| {
        let base = index * WORD;
        let from_start = u64::MAX << extent.start.saturating_sub(base);
        let to_end = u64::MAX >> (base + WORD).saturating_sub(extent.end);
        (index as usize, from_start & to_end)
    })
}
