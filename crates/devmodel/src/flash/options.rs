//! What kind of SSD it is.

use bluestore_blockdev::{Lifetime, Purpose, Tag};

/// What kind of SSD it is. Start from `default()`, and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FlashOptions {
    /// The unit of writing: 4 KiB. A write of part of a page writes all of it anew.
    pub page_size: u64,
    /// The unit of erasing: 1 MiB.
    pub block_size: u64,
    /// How much more physical than logical space there is: 0.07, or 7%.
    pub spare: f64,
    /// Which block is cleaned next.
    pub cleaning: Cleaning,
    /// Which writes share erase blocks.
    pub streams: Streams,
}

impl Default for FlashOptions {
    fn default() -> Self {
        let (cleaning, streams) = (Cleaning::Greedy, Streams::ONE);
        Self { page_size: 4 << 10, block_size: 1 << 20, spare: 0.07, cleaning, streams }
    }
}

/// How the block to clean is chosen. As text it is in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Cleaning {
    /// The one with the fewest valid pages.
    Greedy,
    /// The one with the highest `age × (1 − u) / 2u`, where `u` is the share of its pages that are
    /// valid, and `age` the pages written since it last lost one. This is from Kawaguchi, Nishioka and
    /// Motoda, "A Flash-Memory Based File System" (USENIX 1995).
    CostBenefit,
}

/// Sorts writes into streams by their tags. Each stream fills erase blocks of its own, as a placement
/// handle does in NVMe's Flexible Data Placement.
///
/// ```
/// use bluestore_devmodel::Streams;
///
/// let by_collection = Streams::new(8, |tag| tag.collection.map_or(0, |it| it.0.get() as usize));
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Streams {
    count: u8,
    choose: fn(Tag) -> usize,
}

const PURPOSES: u8 = Purpose::ALL.len() as u8;
const LIFETIMES: u8 = Lifetime::ALL.len() as u8;

impl Streams {
    /// An ordinary SSD.
    pub const ONE: Self = Self::new(1, |_| 0);
    /// A stream for each purpose.
    pub const BY_PURPOSE: Self = Self::new(PURPOSES, |tag| tag.purpose.index());
    /// A stream for each lifetime hint, and one for the writes without.
    pub const BY_LIFETIME: Self = Self::new(LIFETIMES, |tag| tag.lifetime.index());
    /// Objects' data by its lifetime hint, and all else by purpose.
    pub const BY_BOTH: Self = Self::new(PURPOSES + LIFETIMES, |tag| match tag.purpose {
        Purpose::Data | Purpose::Deferred | Purpose::Mover => {
            PURPOSES as usize + tag.lifetime.index()
        }
        other => other.index(),
    });

    /// A write goes to the stream that `choose` returns, modulo `count`. There is at least one.
    pub const fn new(count: u8, choose: fn(Tag) -> usize) -> Self {
        Self { count, choose }
    }

    pub(super) fn count(self) -> usize {
        self.count.max(1).into()
    }

    pub(super) fn of(self, tag: Tag) -> usize {
        (self.choose)(tag) % self.count()
    }
}
