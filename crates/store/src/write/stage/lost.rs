//! Blocks that are known to be unreadable. Such a block holds zeros, and has the checksum
//! [`LOST`](crate::format::LOST).

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use crate::Result;
use crate::blockdev::AlignedBuf;
use crate::format::records::Onode;
use crate::format::shard::{Blocks, Shard, shard_starts};
use crate::ranges::intersection;
use crate::write::plan::Route;

impl Stage<'_, '_> {
    pub(super) fn mark_lost(&mut self, onode: &mut Onode, range: Range<u64>) -> Result<()> {
        let range = intersection(&range, &(0..onode.size));
        if range.is_empty() {
            return Ok(());
        }
        // The zeros are held in memory, like the data of a write.
        self.spend(range.end - range.start)?;
        self.move_out(onode, &(0..0))?;
        shard_starts(&range).try_for_each(|start| {
            self.edit_shard(onode, start, |stage, shard| stage.lose(shard, shard.blocks(&range)))
        })
    }

    /// Moves the units of `blocks`, which are one run, to new space.
    fn lose(&mut self, shard: &mut Shard, blocks: Blocks) -> Result<()> {
        let neighbours = shard.written.and(shard.blocks_of(shard.slots_of(blocks))).without(blocks);
        let all = blocks.or(neighbours);
        let (data, lost) =
            self.read_surviving(shard, neighbours, shard.range(all.span()), neighbours)?;
        self.relocate(shard, all, data, Route::Direct)?;
        shard.mark_lost(blocks.or(lost));
        Ok(())
    }

    /// Like [`read`](Self::read), and also gives the bad blocks that it has put zeros for.
    ///
    /// A bad block is an error unless the transaction tolerates damage, or it is marked as lost and
    /// is one of the `neighbours`, which only move with their unit.
    pub(super) fn read_surviving(
        &self,
        shard: &Shard,
        blocks: Blocks,
        span: Range<u64>,
        neighbours: Blocks,
    ) -> Result<(Bytes, Blocks)> {
        let may_lose =
            |block| self.tolerates_damage || (neighbours.has(block) && shard.is_marked_lost(block));
        let mut lost = Blocks::default();
        match self.read(shard, blocks, span.clone()) {
            Err(error) if error.is_bad_block() && blocks.iter().any(may_lose) => {}
            read => return Ok((read?, lost)),
        }
        let mut data = AlignedBuf::zeroed((span.end - span.start) as usize);
        for block in blocks.iter() {
            let (one, range) = (Blocks::of(block..block + 1), shard.range(block..block + 1));
            let at = (range.start - span.start) as usize;
            match self.read(shard, one, range) {
                Ok(bytes) => data[at..][..bytes.len()].copy_from_slice(&bytes),
                Err(error) if error.is_bad_block() && may_lose(block) => lost = lost.or(one),
                Err(error) => return Err(error),
            }
        }
        Ok((data.freeze(), lost))
    }
}
