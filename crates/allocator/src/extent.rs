//! Runs of blocks, what one search for free space is after, and what it finds. All count in blocks.

use std::iter;

/// A run of blocks. Bytes are always a `Range<u64>`, so the two cannot be mixed up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub(crate) start: u64,
    pub(crate) end: u64,
}

impl Extent {
    pub(crate) fn new(start: u64, end: u64) -> Self {
        Self { start, end }
    }

    pub(crate) fn len(self) -> u64 {
        self.end - self.start
    }

    pub(crate) fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// What is left before and after `inner`. Either may be empty.
    pub(crate) fn around(self, inner: Self) -> [Self; 2] {
        [Self::new(self.start, inner.start), Self::new(inner.end, self.end)]
    }
}

/// Merges sorted sources that share no block into sorted runs that do not touch.
pub(crate) fn merge_runs<I: Iterator<Item = Extent>>(
    sources: impl IntoIterator<Item = I>,
) -> impl Iterator<Item = Extent> {
    let mut sources: Vec<_> = sources.into_iter().map(Iterator::peekable).collect();
    iter::from_fn(move || {
        let start = sources.iter_mut().filter_map(|source| Some(source.peek()?.start)).min()?;
        let mut end = start;
        while let Some(next) = sources.iter_mut().find_map(|s| s.next_if(|e| e.start == end)) {
            end = next.end;
        }
        Some(Extent::new(start, end))
    })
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

    pub(crate) fn round_up(self, blocks: u64) -> u64 {
        self.round_down(blocks + self.unit - 1)
    }
}

/// A piece to hand out, and the free extent that it lies in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fit {
    pub(crate) free: Extent,
    pub(crate) piece: Extent,
}
