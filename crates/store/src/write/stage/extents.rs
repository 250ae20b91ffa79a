//! Changes to an object's data and size, a shard of its extent map at a time.
//!
//! The object has no inline data.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use super::map::Becomes;
use crate::Result;
use crate::format::keys::Key;
use crate::format::records::Onode;
use crate::format::shard::{SHARD, Shard, shard_starts};
use crate::format::{BLOCK, shard_row};
use crate::ranges::{round_inward, round_outward, slice};
use crate::read::{Leaf, MAX_SHORT_READ};
use crate::write::plan::Route;

/// How many shards are in memory at once.
const AT_A_TIME: usize = 256;

/// Past this, a transaction defers only what it must, so that a preference never makes it too large.
const MAX_PREFERRED_DEFERRED: u64 = 256 << 20;

impl Stage<'_, '_> {
    pub(super) fn write_mapped(
        &mut self,
        onode: &mut Onode,
        offset: u64,
        data: &Bytes,
    ) -> Result<()> {
        let range = offset..offset + data.len() as u64;
        let small = (data.len() as u64) < self.writer.policy.prefer_deferred_size
            && self.staged.deferred_bytes() + data.len() as u64 <= MAX_PREFERRED_DEFERRED;
        let preferred = if small { Route::Deferred } else { Route::Direct };

        let old_size = onode.size;
        self.resize(onode, onode.size.max(range.end))?;
        let needed = match round_inward(&range, self.layout().unit) == range {
            true => range.clone(),
            // A partial overwrite reads around its block.
            false => round_outward(&range, MAX_SHORT_READ),
        };
        for start in shard_starts(&range) {
            let mut shard = Shard::empty(start, self.layout().unit);
            let part = shard.clip(&range);
            if part.end - part.start == SHARD && onode.root().is_some() {
                self.drop_if_retired(onode, start)?;
            }
            // No look-up is spent on a shard past the old end.
            if (start < old_size || onode.root().is_some())
                && let Some(row) = self.own_shard(onode, start)?
            {
                shard_row::decode_part(&mut shard, row, &needed, self.layout())?;
            }
            self.change_shard(onode, &mut shard, |stage, shard| {
                stage.write_in_shard(shard, part.start, slice(data, offset, &part), preferred)
            })?;
        }
        Ok(())
    }

    /// Spares a shard that is about to be overwritten whole its copy.
    fn drop_if_retired(&mut self, onode: &mut Onode, start: u64) -> Result<()> {
        match self.lookup().leaf(onode, start)? {
            Some(leaf) if leaf.place.layer.is_retired() => {
                self.drop_shard(onode, leaf.place, Some(leaf.decode(self.layout())?))
            }
            _ => Ok(()),
        }
    }

    /// Runs `change` on the object's shard at `start`, and stages the result.
    pub(super) fn edit_shard(
        &mut self,
        onode: &mut Onode,
        start: u64,
        change: impl FnOnce(&mut Self, &mut Shard) -> Result<()>,
    ) -> Result<()> {
        let mut shard = match self.own_shard(onode, start)? {
            Some(row) => shard_row::decode(start, &row, self.layout())?,
            None => Shard::empty(start, self.layout().unit),
        };
        self.change_shard(onode, &mut shard, change)
    }

    /// The same, for one that is the object's own already.
    fn change_shard(
        &mut self,
        onode: &mut Onode,
        shard: &mut Shard,
        change: impl FnOnce(&mut Self, &mut Shard) -> Result<()>,
    ) -> Result<()> {
        let (before, was_compressed) = (shard.totals(onode.size), shard.compressed());
        change(self, shard)?;
        if !was_compressed.without(shard.compressed()).is_empty() {
            self.rewrite_wasteful_blobs(shard)?;
        }
        onode.set_totals(onode.totals() + shard.totals(onode.size) - before);
        self.set_shard(onode, shard.start, shard_row::encode(shard))
    }

    pub(super) fn set_shard(
        &mut self,
        onode: &mut Onode,
        start: u64,
        encoded: Option<Bytes>,
    ) -> Result<()> {
        if onode.is_small() {
            assert_eq!(start, 0, "an object is resized before it gets a second shard");
            onode.set_shard(encoded);
            return Ok(());
        }
        if encoded.is_none() {
            self.redirect(onode, start, Becomes::Hole)?;
        }
        self.staged.set_row(Key::shard(onode.layer().id, start), encoded);
        Ok(())
    }

    /// Sets the object's size. Bytes past the size are always zeros, so growing writes nothing.
    pub(super) fn resize(&mut self, onode: &mut Onode, size: u64) -> Result<()> {
        if size < onode.size {
            self.punch(onode, size..onode.size)?;
        }
        self.set_size(onode, size)
    }

    /// Like [`resize`](Self::resize), for an object that has no data past `size`.
    pub(super) fn set_size(&mut self, onode: &mut Onode, size: u64) -> Result<()> {
        // Only a last block that is partly past the end counts differently under the new size.
        let last = size.min(onode.size);
        if size != onode.size && !last.is_multiple_of(BLOCK) {
            let shard = self.lookup().shard(onode, last / SHARD * SHARD)?;
            onode.set_totals(onode.totals() + shard.totals(size) - shard.totals(onode.size));
        }
        // The first shard moves out of the onode, or into it.
        if onode.is_small() == (size <= SHARD) {
            onode.size = size;
            return Ok(());
        }
        let first = self.own_shard(onode, 0)?;
        if first.is_some() {
            self.set_shard(onode, 0, None)?;
        }
        self.drop_tree(onode)?;
        onode.size = size;
        first.map_or(Ok(()), |first| self.set_shard(onode, 0, Some(first)))
    }

    pub(super) fn zero_mapped(&mut self, onode: &mut Onode, range: Range<u64>) -> Result<()> {
        self.punch(onode, range.clone())?;
        self.resize(onode, onode.size.max(range.end))
    }

    /// Makes `range` read as zeros, and leaves the size alone.
    pub(super) fn punch(&mut self, onode: &mut Onode, mut range: Range<u64>) -> Result<()> {
        if range.start >= onode.size {
            return Ok(());
        }
        if range.end >= onode.size {
            range.end = onode.size.next_multiple_of(BLOCK);
        }
        let whole = round_inward(&range, BLOCK);
        self.for_each_leaf(onode, range.clone(), |stage, onode, leaf| {
            let shard = leaf.decode(stage.layout())?;
            if shard.written.without(shard.blocks(&whole)).is_empty() {
                return stage.drop_shard(onode, leaf.place, Some(shard));
            }
            if shard.written.and(shard.blocks(&range)).is_empty() {
                return Ok(());
            }
            stage.edit_shard(onode, shard.start, |stage, shard| {
                stage.unwrite(shard, shard.blocks(&whole));
                for edge in [range.start..whole.start, whole.end..range.end] {
                    if !shard.written.and(shard.blocks(&edge)).is_empty() {
                        let zeros = Bytes::from(vec![0; (edge.end - edge.start) as usize]);
                        stage.write_in_shard(shard, edge.start, zeros, Route::Direct)?;
                    }
                }
                Ok(())
            })
        })?;
        self.staged.note_empty(Key::shards(onode.layer().id, &round_inward(&range, SHARD)));
        Ok(())
    }

    /// Visits the shards in `range` that hold data, a few at a time so that memory stays bounded.
    pub(super) fn for_each_leaf(
        &mut self,
        onode: &mut Onode,
        mut range: Range<u64>,
        mut visit: impl FnMut(&mut Self, &mut Onode, &Leaf) -> Result<()>,
    ) -> Result<()> {
        loop {
            let leaves = self.lookup().leaves(onode, &range).take(AT_A_TIME);
            let leaves = leaves.collect::<Result<Vec<_>>>()?;
            leaves.iter().try_for_each(|leaf| visit(self, onode, leaf))?;
            match leaves.get(AT_A_TIME - 1) {
                Some(last) => range.start = last.place.range().end,
                None => return Ok(()),
            }
        }
    }
}
