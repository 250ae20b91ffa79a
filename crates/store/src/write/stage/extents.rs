//! Changes to an object's data and size, a shard of its extent map at a time.
//!
//! The object has no inline data.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use crate::Result;
use crate::format::keys::{Key, SHARDS};
use crate::format::records::Onode;
use crate::format::shard::{SHARD, Shard, shard_starts};
use crate::format::usage::Usage;
use crate::format::{BLOCK, shard_row};
use crate::ranges::{round_inward, round_outward, slice};
use crate::read::MAX_SHORT_READ;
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

        // Under the old size, so that no look-up is spent on shards past the old end.
        let before = onode.clone();
        self.resize(onode, onode.size.max(range.end))?;
        let needed = match round_inward(&range, self.layout().unit) == range {
            true => range.clone(),
            // A partial overwrite reads around its block.
            false => round_outward(&range, MAX_SHORT_READ),
        };
        for start in shard_starts(&range) {
            let mut shard = Shard::empty(start, self.layout().unit);
            if let Some(row) = self.lookup().encoded_shard(&before, start)? {
                shard_row::decode_part(&mut shard, row, &needed, self.layout())?;
            }
            let part = shard.clip(&range);
            self.edit_shard(onode, &mut shard, |stage, shard| {
                stage.write_in_shard(shard, part.start, slice(data, offset, &part), preferred)
            })?;
        }
        Ok(())
    }

    /// Runs `change` on one shard of the object, and stages the result.
    pub(super) fn edit_shard(
        &mut self,
        onode: &mut Onode,
        shard: &mut Shard,
        change: impl FnOnce(&mut Self, &mut Shard) -> Result<()>,
    ) -> Result<()> {
        let (before, was_compressed) = (shard.logical_usage(onode.size), shard.compressed());
        change(self, shard)?;
        if !was_compressed.without(shard.compressed()).is_empty() {
            self.rewrite_wasteful_blobs(shard)?;
        }
        self.account(onode, before, shard.logical_usage(onode.size));
        self.set_shard(onode, shard.start, shard_row::encode(shard));
        Ok(())
    }

    fn set_shard(&mut self, onode: &mut Onode, start: u64, encoded: Option<Bytes>) {
        if onode.is_small() {
            assert_eq!(start, 0, "an object is resized before it gets a second shard");
            onode.set_shard(encoded);
        } else {
            self.staged.set_row(Key::shard(onode.id, start), encoded);
        }
    }

    fn account(&mut self, onode: &mut Onode, before: Usage, after: Usage) {
        onode.stored = onode.stored.saturating_add_signed(after.stored - before.stored);
        *self.staged.usage_mut() -= before;
        *self.staged.usage_mut() += after;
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
            self.account(onode, shard.logical_usage(onode.size), shard.logical_usage(size));
        }
        // The first shard moves out of the onode, or into it.
        let moves = onode.is_small() != (size <= SHARD);
        if moves && let Some(first) = self.lookup().encoded_shard(onode, 0)? {
            self.set_shard(onode, 0, None);
            onode.size = size;
            self.set_shard(onode, 0, Some(first));
        } else {
            onode.size = size;
        }
        Ok(())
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
        self.for_each_shard(onode, range.clone(), |stage, onode, shard| {
            if shard.written.and(shard.blocks(&range)).is_empty() {
                return Ok(());
            }
            stage.edit_shard(onode, shard, |stage, shard| {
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
        self.staged.note_empty(Key::shards(onode.id, &round_inward(&range, SHARD)));
        Ok(())
    }

    /// Visits the shards in `range` that hold data, a few at a time so that memory stays bounded.
    pub(super) fn for_each_shard(
        &mut self,
        onode: &mut Onode,
        mut range: Range<u64>,
        mut visit: impl FnMut(&mut Self, &mut Onode, &mut Shard) -> Result<()>,
    ) -> Result<()> {
        loop {
            let shards = self.lookup().shards(onode, &range).take(AT_A_TIME);
            let mut shards = shards.collect::<Result<Vec<_>>>()?;
            shards.iter_mut().try_for_each(|shard| visit(self, onode, shard))?;
            match shards.get(AT_A_TIME - 1) {
                Some(last) => range.start = last.start + SHARD,
                None => return Ok(()),
            }
        }
    }

    /// Removes all of an object's extent map. A damaged shard goes too, and its space leaks.
    pub(super) fn drop_shards(&mut self, onode: &mut Onode) -> Result<()> {
        if onode.is_small() {
            if let Some(shard) = onode.shard().map(|row| shard_row::decode(0, row, self.layout())) {
                self.drop_shard(onode, shard);
            }
            return Ok(());
        }
        let mut left = Some(Key::all_of(SHARDS, onode.id.0));
        while let Some(shards) = left {
            left = self.drop_first_shards(onode, shards, AT_A_TIME)?;
        }
        Ok(())
    }

    /// Removes up to `count` of the rows `shards`, damaged or not. Returns the rest, if any are left.
    pub(super) fn drop_first_shards(
        &mut self,
        onode: &mut Onode,
        shards: Range<Key>,
        count: usize,
    ) -> Result<Option<Range<Key>>> {
        let rows = self.lookup().scan(shards.clone()).take(count + 1);
        let mut rows = rows.collect::<Result<Vec<_>>>()?.into_iter();
        for (key, row) in rows.by_ref().take(count) {
            self.drop_shard(onode, shard_row::decode_keyed(key.after_id(), &row, self.layout()));
            self.staged.set_row(key, None);
        }
        Ok(rows.next().map(|(next, _)| next..shards.end))
    }

    fn drop_shard(&mut self, onode: &mut Onode, shard: Result<Shard>) {
        match shard {
            Ok(mut shard) => {
                self.account(onode, shard.logical_usage(onode.size), Usage::default());
                let all = shard.written;
                self.unwrite(&mut shard, all);
            }
            Err(error) => tracing::warn!(%error, "a damaged shard leaks its space until a repair"),
        }
    }
}
