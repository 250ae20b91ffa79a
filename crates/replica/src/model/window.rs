//! A part of an object, as far as it can be read.

use std::ops::Range;

use bluestore::Bytes;
use serde::{Deserialize, Serialize};

/// What one checksum of a store covers.
pub(crate) const BLOCK: u64 = 4096;

/// It starts at a block, and ends at one or with its object.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Window {
    pub(crate) offset: u64,
    /// With zeros for holes and bad blocks.
    pub(crate) data: Bytes,
    /// The offsets of the blocks that cannot be read, in order.
    pub(crate) bad: Vec<u64>,
}

impl Window {
    /// That of a repair, and of a compressed blob, which is damaged or intact as a whole.
    pub(crate) const SIZE: u64 = 64 << 10;

    pub(crate) fn around(offset: u64) -> Range<u64> {
        let start = offset - offset % Self::SIZE;
        start..start.saturating_add(Self::SIZE)
    }

    /// The offsets of its blocks.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = u64> + use<> {
        (self.offset..self.offset.saturating_add(self.data.len() as u64)).step_by(BLOCK as usize)
    }

    /// `None` if it is bad, or lies outside.
    pub(crate) fn block(&self, offset: u64) -> Option<Bytes> {
        let start = usize::try_from(offset.checked_sub(self.offset)?).ok()?;
        let end = self.data.len().min(start.saturating_add(BLOCK as usize));
        (start < end && self.bad.binary_search(&offset).is_err())
            .then(|| self.data.slice(start..end))
    }
}
