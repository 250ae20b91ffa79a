//! Carries out a write within one shard, as [`plan`] decides.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use crate::blockdev::AlignedBuf;
use crate::counters::Counter;
use crate::format::BLOCK;
use crate::format::shard::{Blocks, Shard};
use crate::ranges::{round_inward, round_outward, slice};
use crate::read::MAX_SHORT_READ;
use crate::write::plan::{Method, Route, plan};
use crate::{Compression, Result};

impl Stage<'_, '_> {
    pub(super) fn write_in_shard(
        &mut self,
        shard: &mut Shard,
        offset: u64,
        data: Bytes,
        preferred: Route,
    ) -> Result<()> {
        let (collection, snapshots) = (self.writer.collection, &self.writer.shared.snapshots);
        // What this transaction has written is newer than any snapshot.
        let is_in_snapshot = |address| {
            snapshots.may_read(collection, address)
                && self.staged.changes().block(address).is_none()
        };
        let range = offset..offset + data.len() as u64;
        let parts = plan(shard, &range, preferred, &is_in_snapshot);
        let algorithm = self.collection()?.compression.unwrap_or(self.writer.policy.compression);
        let is_compressed = |method| method == Method::WholeUnits && algorithm != Compression::None;
        // One request for all parts, so that a head or a tail lies beside the rest.
        let moved = parts
            .clone()
            .filter(|&(_, method)| method != Method::InPlace && !is_compressed(method));
        let mut new = self.allocate(moved.map(|(part, _)| shard.slots_in(&part).len()).sum())?;
        for (part, method) in parts {
            let data = slice(&data, offset, &part);
            let touched = shard.blocks(&part);
            let counter = match method {
                Method::WholeUnits if is_compressed(method) => {
                    self.write_compressed(shard, part, data, algorithm, preferred)?;
                    Counter::WriteWholeUnits
                }
                Method::WholeUnits => {
                    self.move_to(shard, touched, &mut new, data, preferred);
                    Counter::WriteWholeUnits
                }
                Method::InPlace => {
                    let (merged, lost) = self.merge(shard, touched, &part, data)?;
                    // Recovery could not patch a block that the device cannot read.
                    let changed = if lost.is_empty() { part } else { shard.range(touched.span()) };
                    self.overwrite(shard, touched, &changed, merged)?;
                    shard.mark_lost(lost);
                    Counter::WriteInPlace
                }
                Method::IntoHole | Method::CopyOnWrite => {
                    let kept = shard.written.and(shard.blocks_of(shard.slots_in(&part)));
                    let (merged, lost) = self.merge(shard, touched.or(kept), &part, data)?;
                    if preferred == Route::Direct {
                        self.staged.add_padding(merged.len() as u64 - (part.end - part.start));
                    }
                    self.move_to(shard, touched.or(kept), &mut new, merged, preferred);
                    shard.mark_lost(lost);
                    if kept.is_empty() { Counter::WriteIntoHole } else { Counter::WriteCopyOnWrite }
                }
            };
            self.count(counter, 1);
        }
        Ok(())
    }

    /// The span of `blocks` as it will be once `data` is written at `part`, and those that are lost.
    fn merge(
        &self,
        shard: &Shard,
        blocks: Blocks,
        part: &Range<u64>,
        data: Bytes,
    ) -> Result<(Bytes, Blocks)> {
        let span = shard.range(blocks.span());
        if span == *part {
            return Ok((data, Blocks::default()));
        }
        // Blocks that are overwritten whole are not read, so a write can replace a damaged one.
        let needed = blocks.without(shard.blocks(&round_inward(part, BLOCK)));
        self.read_around(shard, needed.and(shard.written));
        let neighbours = needed.without(shard.blocks(part));
        let (old, lost) = self.read_surviving(shard, needed, span.clone(), neighbours)?;
        let mut merged = AlignedBuf::copy_of(&old);
        merged[(part.start - span.start) as usize..][..data.len()].copy_from_slice(&data);
        for Range { start, end } in lost.runs().map(|run| shard.range(run)) {
            merged[(start - span.start) as usize..(end - span.start) as usize].fill(0);
        }
        Ok((merged.freeze(), lost))
    }

    /// A partial overwrite waits for its read, with the collection locked, and is seldom alone. So
    /// while the cache has room, a miss also fetches the blocks that lie around it on the device.
    fn read_around(&self, shard: &Shard, needed: Blocks) {
        let (lookup, caches) = (self.lookup(), self.below.storage().caches());
        let Some(block) = needed.iter().next() else { return };
        let Some(address) = shard.address_of(block) else { return };
        let in_memory =
            lookup.block_in_flight(address).or_else(|| caches.block(lookup.scope(), address));
        if in_memory.is_some() || !caches.has_room_for_blocks() {
            return;
        }
        let window = round_outward(&shard.range(block..block + 1), MAX_SHORT_READ);
        let in_line = |&other: &usize| {
            shard
                .address_of(other)
                .is_some_and(|at| at + block as u64 * BLOCK == address + other as u64 * BLOCK)
        };
        let around = shard.written.and(shard.blocks(&window)).iter().filter(in_line);
        let around = Blocks(around.map(|other| 1 << other).sum());
        if let Some(run) = around.runs().find(|run| run.contains(&block)) {
            // An error that matters comes again from the read that is needed.
            drop(self.read(shard, Blocks::of(run.clone()), shard.range(run)));
        }
    }
}
