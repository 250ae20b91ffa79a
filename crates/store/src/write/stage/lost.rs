//! Blocks that are known to be unreadable. Such a block holds zeros, and has the checksum [`LOST`].

use std::ops::Range;

use super::Stage;
use crate::Result;
use crate::format::LOST;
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
        self.move_out(onode, &(0..0))?;
        shard_starts(&range).try_for_each(|start| {
            self.edit_shard(onode, start, |stage, shard| stage.lose(shard, shard.blocks(&range)))
        })
    }

    pub(super) fn lose(&mut self, shard: &mut Shard, blocks: Blocks) -> Result<()> {
        for run in shard.slot_runs(blocks).map(Blocks::of).collect::<Vec<_>>() {
            let neighbours = shard.written.and(run).without(blocks);
            let lost = blocks.and(run).or(self.unreadable(shard, neighbours)?);
            let all = lost.or(neighbours);
            let data = self.read(shard, all.without(lost), shard.range(all.span()))?;
            self.relocate(shard, all, data, Route::Direct)?;
            lost.iter().for_each(|block| shard.checksums[block] = LOST);
        }
        Ok(())
    }

    /// Those of `blocks` that the transaction must do without: none, unless it tolerates damage.
    pub(super) fn unreadable(&self, shard: &Shard, blocks: Blocks) -> Result<Blocks> {
        let mut found = Blocks::default();
        for block in blocks.iter().filter(|_| self.tolerates_damage) {
            let one = Blocks::of(block..block + 1);
            match self.read(shard, one, shard.range(one.span())) {
                Err(error) if error.is_bad_block() => found = found.or(one),
                read => _ = read?,
            }
        }
        Ok(found)
    }
}
