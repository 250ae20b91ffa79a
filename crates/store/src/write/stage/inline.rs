//! Changes to an object's data and size, for data that is inline or may become so.
//!
//! Inline data is kept in the onode, and stands for the object's first block. It moves out to the
//! device when the object gets data past [`MAX_INLINE`], and at no other time: so zeroing,
//! truncating or cloning a whole inline object needs no space.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use crate::Result;
use crate::counters::Counter;
use crate::format::BLOCK;
use crate::format::records::Onode;
use crate::format::shard::Blocks;

/// Up to half a block, a row saves at least half the space and a write to the device. Past that it
/// saves little, and costs more: RocksDB writes a row again at each level, and a block is written
/// once. The format allows a whole block, so this can change without it.
const MAX_INLINE: u64 = BLOCK / 2;

impl Stage<'_, '_> {
    pub(super) fn write(&mut self, onode: &mut Onode, offset: u64, data: &Bytes) -> Result<()> {
        let range = offset..offset + data.len() as u64;
        if range.is_empty() {
            return Ok(());
        }
        if !self.goes_inline(onode, &range) {
            self.move_out(onode, &range)?;
            return self.write_mapped(onode, offset, data);
        }
        let size = onode.size.max(range.end);
        if onode.shard().is_some() {
            self.give_up_blocks(onode)?;
        }
        let merged = patched(onode.inline_data().map_or(&[], |old| old), offset as usize, data);
        self.staged.add_padding((merged.len() - data.len()) as u64);
        onode.set_content(size, Some(merged));
        self.count(Counter::WriteInline, 1);
        Ok(())
    }

    /// A write takes an object off the device only if it needs none of the bytes that are there.
    fn goes_inline(&self, onode: &Onode, write: &Range<u64>) -> bool {
        let needs_no_block = onode.shard().is_none() || covers(write, onode.size);
        may_inline(write.end)
            && (onode.inline_data().is_some() || (onode.size <= MAX_INLINE && needs_no_block))
    }

    pub(super) fn zero(&mut self, onode: &mut Onode, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let Some(old) = onode.inline_data() else { return self.zero_mapped(onode, range) };
        let left = (!covers(&range, onode.stored)).then(|| {
            let clamp = |offset: u64| offset.min(old.len() as u64) as usize;
            let mut data = old.to_vec();
            data[clamp(range.start)..clamp(range.end)].fill(0);
            data.into()
        });
        onode.set_content(onode.size.max(range.end), left);
        Ok(())
    }

    pub(super) fn truncate(&mut self, onode: &mut Onode, size: u64) -> Result<()> {
        // Cutting within a block has to read it anyway, and this way need not write it.
        if onode.inline_data().is_none() && size < onode.size && may_inline(size) {
            let (shard, first) = (self.lookup().shard(onode, 0)?, Blocks::of(0..1));
            if !shard.written.and(first).is_empty()
                && let (block, lost) =
                    self.read_surviving(&shard, first, 0..BLOCK, Blocks::default())?
                && lost.is_empty()
            {
                self.give_up_blocks(onode)?;
                onode.set_content(size, Some(block.slice(..size as usize)));
                return Ok(());
            }
        }
        let Some(old) = onode.inline_data() else { return self.resize(onode, size) };
        let left = (size > 0).then(|| old.slice(..size.min(old.len() as u64) as usize));
        onode.set_content(size, left);
        Ok(())
    }

    /// Moves any inline data to the device, unless all of it is about to be `overwritten`.
    pub(super) fn move_out(&mut self, onode: &mut Onode, overwritten: &Range<u64>) -> Result<()> {
        let Some(data) = onode.inline_data().cloned() else { return Ok(()) };
        onode.set_content(onode.size, None);
        self.count(Counter::InlineMovedOut, 1);
        if covers(overwritten, data.len() as u64) {
            return Ok(());
        }
        self.write_mapped(onode, 0, &data)
    }

    fn give_up_blocks(&mut self, onode: &mut Onode) -> Result<()> {
        self.count(Counter::InlineMovedIn, 1);
        self.resize(onode, 0)
    }
}

fn may_inline(len: u64) -> bool {
    (1..=MAX_INLINE).contains(&len)
}

/// Whether `range` has all of the first `len` bytes.
fn covers(range: &Range<u64>, len: u64) -> bool {
    range.start == 0 && range.end >= len
}

/// `old` with `patch` written at `offset`, and zeros in any gap between them.
fn patched(old: &[u8], offset: usize, patch: &Bytes) -> Bytes {
    if offset == 0 && patch.len() >= old.len() {
        return patch.clone();
    }
    let mut data = old.to_vec();
    data.resize(old.len().max(offset + patch.len()), 0);
    data[offset..][..patch.len()].copy_from_slice(patch);
    data.into()
}
