//! A shard of an object's extent map: where 256 KiB of the object are.
//!
//! A shard is a page table, not a list of extents: one slot for each allocation unit, and one bit
//! and one checksum for each 4 KiB block. So nothing is ever split or merged, and the cost of a
//! write depends on neither the object's size nor its age.

use std::ops::Range;

use bytes::Bytes;

use super::keys::ShareId;
use super::usage::{Totals, Usage};
use super::{BLOCK, LOST};
use crate::Compression;
use crate::ranges::intersection;

pub(crate) const SHARD_BLOCKS: usize = 64;
pub(crate) const SHARD: u64 = SHARD_BLOCKS as u64 * BLOCK;

/// A compressed blob lies within one aligned window of this size, and so within one shard.
pub(crate) const WINDOW: u64 = 64 << 10;

/// Where the shards that `range` touches start.
pub(crate) fn shard_starts(range: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
    let first = if range.is_empty() { range.end } else { range.start / SHARD * SHARD };
    (first..range.end).step_by(SHARD as usize)
}

/// A set of a shard's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Blocks(pub(crate) u64);

impl Blocks {
    #[inline]
    pub(crate) fn of(blocks: Range<usize>) -> Self {
        let below = |block: usize| 1u64.unbounded_shl(block as u32).wrapping_sub(1);
        Self(below(blocks.end) & !below(blocks.start))
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(crate) fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) fn has(self, block: usize) -> bool {
        self.0 >> block & 1 == 1
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn bytes(self) -> u64 {
        u64::from(self.0.count_ones()) * BLOCK
    }

    /// From the first block to after the last.
    pub(crate) fn span(self) -> Range<usize> {
        self.0.trailing_zeros() as usize..SHARD_BLOCKS - self.0.leading_zeros() as usize
    }

    pub(crate) fn runs(mut self) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let start = (!self.is_empty()).then(|| self.0.trailing_zeros() as usize)?;
            let run = start..start + (self.0 >> start).trailing_ones() as usize;
            self = self.without(Self::of(run.clone()));
            Some(run)
        })
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = usize> {
        self.runs().flatten()
    }
}

/// What holds one allocation unit of an object. Space with a `share` has been cloned: it is never
/// written in place again, and the share's row says when it is free.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Slot {
    #[default]
    Hole,
    Plain {
        address: u64,
        share: Option<ShareId>,
    },
    /// A part of the blob with this index.
    Compressed(usize),
}

/// Compressed data. It is one user of its space, for as long as any slot points to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Blob {
    /// The blocks of the shard that it decompresses to; some may have been overwritten since.
    pub(crate) blocks: Range<usize>,
    pub(crate) algorithm: Compression,
    /// The compressed length.
    pub(crate) len: u64,
    /// The address of each unit that holds it.
    pub(crate) addresses: Vec<u64>,
    /// Of each block that holds it.
    pub(crate) checksums: Vec<u32>,
    pub(crate) share: Option<ShareId>,
}

impl Blob {
    /// The address and checksum of each block that holds the blob.
    pub(crate) fn stored_blocks(&self, unit: u64) -> impl Iterator<Item = (u64, u32)> {
        let units = self.addresses.iter().map(move |&address| address..address + unit);
        units.flat_map(|unit| unit.step_by(BLOCK as usize)).zip(self.checksums.iter().copied())
    }

    /// The address of each of the blob's units, and what it adds to the statistics of compression.
    pub(crate) fn units(&self, unit: u64) -> impl Iterator<Item = (u64, Usage)> {
        self.addresses.iter().zip((0..).step_by(unit as usize)).map(move |(&address, before)| {
            let compressed = (self.len - before).min(unit) as i64;
            (address, Usage { compressed, compressed_allocated: unit as i64, ..Usage::default() })
        })
    }
}

/// One allocation unit of a shard.
#[derive(Clone, Copy)]
pub(crate) struct Unit {
    pub(crate) address: u64,
    pub(crate) share: Option<ShareId>,
    /// What it adds to the statistics of compression.
    pub(crate) usage: Usage,
}

/// A slot is a hole exactly if none of its blocks is written.
#[derive(Clone, Debug)]
pub(crate) struct Shard {
    /// The offset in the object of the shard's first byte.
    pub(crate) start: u64,
    /// The allocation unit.
    pub(crate) unit: u64,
    /// The blocks that hold data. All others read as zeros, even where a unit is allocated.
    pub(crate) written: Blocks,
    /// Only the first `SHARD / unit` are used.
    pub(crate) slots: [Slot; SHARD_BLOCKS],
    /// Of each written block of a plain slot.
    pub(crate) checksums: [u32; SHARD_BLOCKS],
    /// One that no slot points to is dead, and is not saved.
    pub(crate) blobs: Vec<Blob>,
    /// It is in a retired layer, so all its space counts as shared.
    pub(crate) is_retired: bool,
    /// If only a part was decoded, the other fields show the rest as holes.
    pub(crate) rest: Rest,
}

/// What lies before and after the decoded part of a shard, as its row has it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rest {
    pub(super) row: Bytes,
    pub(super) written: Blocks,
    /// The slots that lie between the two sides.
    pub(super) decoded: Range<usize>,
    /// Where in the row each side's runs are, and its checksums.
    pub(super) runs: [Range<usize>; 2],
    pub(super) checksums: [Range<usize>; 2],
}

impl Shard {
    pub(crate) fn empty(start: u64, unit: u64) -> Self {
        let (slots, checksums) = ([Slot::Hole; SHARD_BLOCKS], [0; SHARD_BLOCKS]);
        let (written, blobs, rest) = Default::default();
        Self { start, unit, written, slots, checksums, blobs, is_retired: false, rest }
    }

    /// The part of `range` that is in this shard.
    pub(crate) fn clip(&self, range: &Range<u64>) -> Range<u64> {
        intersection(range, &(self.start..self.start + SHARD))
    }

    /// The blocks that `range` touches.
    pub(crate) fn blocks(&self, range: &Range<u64>) -> Blocks {
        Blocks::of(self.touched(range, BLOCK))
    }

    /// The slots that `range` touches.
    pub(crate) fn slots_in(&self, range: &Range<u64>) -> Range<usize> {
        self.touched(range, self.unit)
    }

    fn touched(&self, range: &Range<u64>, grain: u64) -> Range<usize> {
        let Range { start, end } = self.clip(range);
        if start == end {
            return 0..0;
        }
        // Grains are powers of two, and this is too hot for a division.
        let shift = grain.trailing_zeros();
        ((start - self.start) >> shift) as usize..((end - self.start + grain - 1) >> shift) as usize
    }

    /// The bytes of the object that these blocks are.
    pub(crate) fn range(&self, blocks: Range<usize>) -> Range<u64> {
        self.start + blocks.start as u64 * BLOCK..self.start + blocks.end as u64 * BLOCK
    }

    pub(crate) fn blocks_per_slot(&self) -> usize {
        (self.unit / BLOCK) as usize
    }

    pub(crate) fn slot_of(&self, block: usize) -> usize {
        block >> self.blocks_per_slot().trailing_zeros()
    }

    /// The slots of the span of `blocks`.
    pub(crate) fn slots_of(&self, blocks: Blocks) -> Range<usize> {
        if blocks.is_empty() {
            return 0..0;
        }
        self.slots_in(&self.range(blocks.span()))
    }

    pub(crate) fn blocks_of(&self, slots: Range<usize>) -> Blocks {
        Blocks::of(slots.start * self.blocks_per_slot()..slots.end * self.blocks_per_slot())
    }

    /// The slots up to the last that is not a hole.
    pub(crate) fn used_slots(&self) -> &[Slot] {
        &self.slots[..self.slot_of(self.written.span().end + self.blocks_per_slot() - 1)]
    }

    /// The address of each unit, plain or of a blob, with its share.
    pub(crate) fn addresses_mut(&mut self) -> impl Iterator<Item = (&mut u64, Option<ShareId>)> {
        let plain = self.slots.iter_mut().filter_map(|slot| match slot {
            Slot::Plain { address, share } => Some((address, *share)),
            _ => None,
        });
        plain.chain(self.blobs.iter_mut().flat_map(|Blob { addresses, share, .. }| {
            addresses.iter_mut().map(|address| (address, *share))
        }))
    }

    /// Where a block is on the device, if its slot is plain.
    pub(crate) fn address_of(&self, block: usize) -> Option<u64> {
        let Slot::Plain { address, .. } = self.slots[self.slot_of(block)] else { return None };
        Some(address + (block & (self.blocks_per_slot() - 1)) as u64 * BLOCK)
    }

    /// The written blocks that come from the blob with this index.
    pub(crate) fn blocks_from(&self, blob: usize) -> Blocks {
        let ours = |&block: &usize| self.slots[self.slot_of(block)] == Slot::Compressed(blob);
        let blocks = self.blobs[blob].blocks.clone().filter(ours);
        Blocks(blocks.map(|block| 1 << block).sum()).and(self.written)
    }

    /// The blobs that are in use: the index of each, and the blocks that come from it.
    pub(crate) fn live_blobs(&self) -> impl Iterator<Item = (usize, Blocks)> {
        let all = (0..self.blobs.len()).map(|index| (index, self.blocks_from(index)));
        all.filter(|(_, blocks)| !blocks.is_empty())
    }

    /// The written blocks that come from any blob.
    pub(crate) fn compressed(&self) -> Blocks {
        self.live_blobs().fold(Blocks::default(), |all, (_, blocks)| all.or(blocks))
    }

    /// Each unit that holds any of `blocks`.
    pub(crate) fn units(&self, blocks: Blocks) -> impl Iterator<Item = Unit> {
        let plain = self.slots_of(blocks).filter_map(move |slot| match self.slots[slot] {
            Slot::Plain { address, share } if self.has_any(slot, blocks) => {
                Some(Unit { address, share, usage: Usage::default() })
            }
            _ => None,
        });
        let blobs = self.live_blobs().filter(move |(_, its)| !its.and(blocks).is_empty());
        plain.chain(blobs.flat_map(|(index, _)| {
            let blob @ &Blob { share, .. } = &self.blobs[index];
            blob.units(self.unit).map(move |(address, usage)| Unit { address, share, usage })
        }))
    }

    /// The written blocks whose slot, or any unit of whose blob, is one that `test` accepts.
    pub(crate) fn blocks_where(&self, test: impl Fn(Unit) -> bool) -> Blocks {
        let plain = self.written.without(self.compressed());
        let slots = self.slots_of(plain).map(|slot| self.blocks_of(slot..slot + 1).and(plain));
        let parts = slots.chain(self.live_blobs().map(|(_, blocks)| blocks));
        parts.filter(|&part| self.units(part).any(&test)).fold(Blocks::default(), Blocks::or)
    }

    /// The runs of slots that have any of `blocks`, each as the span of its blocks.
    pub(crate) fn slot_runs(&self, blocks: Blocks) -> impl Iterator<Item = Range<usize>> + use<> {
        let slots = self.slots_of(blocks).filter(|&slot| self.has_any(slot, blocks));
        slots.fold(Blocks::default(), |all, slot| all.or(self.blocks_of(slot..slot + 1))).runs()
    }

    /// How many slots have any of `blocks`.
    pub(crate) fn slot_count(&self, blocks: Blocks) -> usize {
        self.slots_of(blocks).filter(|&slot| self.has_any(slot, blocks)).count()
    }

    fn has_any(&self, slot: usize, blocks: Blocks) -> bool {
        !blocks.and(self.blocks_of(slot..slot + 1)).is_empty()
    }

    /// Gives `share` to the space of `blocks` that has none.
    pub(crate) fn mark_shared(&mut self, blocks: Blocks, share: ShareId) {
        for slot in self.slots_of(blocks) {
            let is_wanted = self.has_any(slot, blocks);
            match &mut self.slots[slot] {
                Slot::Plain { share: its, .. } if is_wanted => _ = its.get_or_insert(share),
                &mut Slot::Compressed(blob) if is_wanted => {
                    _ = self.blobs[blob].share.get_or_insert(share)
                }
                _ => {}
            }
        }
    }

    /// Makes `blocks`, which are plain and hold zeros, fail their checksums.
    pub(crate) fn mark_lost(&mut self, blocks: Blocks) {
        blocks.iter().for_each(|block| self.checksums[block] = LOST);
    }

    /// Whether a written block has the checksum of a lost one.
    pub(crate) fn is_marked_lost(&self, block: usize) -> bool {
        self.address_of(block).is_some() && self.checksums[block] == LOST
    }

    /// A shard of only `blocks`, which are whole slots and blobs.
    pub(crate) fn only(&self, blocks: Blocks) -> Self {
        let slots = std::array::from_fn(|slot| match slot < self.slot_of(SHARD_BLOCKS) {
            true if self.has_any(slot, blocks) => self.slots[slot],
            _ => Slot::Hole,
        });
        Self { written: blocks, slots, ..self.clone() }
    }

    /// What the shard adds to an object of `size`.
    pub(crate) fn totals(&self, size: u64) -> Totals {
        let is_own = |slot: &&Slot| matches!(slot, Slot::Plain { share: None, .. });
        let blobs = self.live_blobs().map(|(index, _)| &self.blobs[index]);
        let in_blobs = blobs.filter(|blob| blob.share.is_none()).map(|blob| blob.addresses.len());
        let slots = &self.slots[self.slots_of(self.written)];
        let own = slots.iter().filter(is_own).count() + in_blobs.sum::<usize>();
        let own = if self.is_retired { 0 } else { own as u64 * self.unit };
        Totals { stored: self.stored(size), compressed: self.compressed().bytes(), own }
    }

    /// The bytes below `size` that are not in holes.
    fn stored(&self, size: u64) -> u64 {
        let last_block = size..size.next_multiple_of(BLOCK);
        let past_the_end = self.written.and(self.blocks(&last_block));
        self.written.bytes() - if past_the_end.is_empty() { 0 } else { last_block.end - size }
    }
}
