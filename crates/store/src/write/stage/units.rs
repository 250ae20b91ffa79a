//! A shard's allocation units: reading them, getting new ones, and letting them go.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use crate::Result;
use crate::counters::Counter;
use crate::format::shard::{Blocks, Shard, Slot, Unit};
use crate::format::usage::Usage;
use crate::format::{BLOCK, checksum};
use crate::ranges::{intersection, round_outward};
use crate::read::ReadPlan;
use crate::write::plan::Route;

/// Each preallocation slows the next flush, so one serves this much.
const PREALLOCATED: u64 = 256 << 10;

impl Stage<'_, '_> {
    /// The bytes of `span`, with zeros for what is not in `blocks`.
    ///
    /// This needs no pin: only this collection's transactions change these blocks, and those in
    /// flight are in the overlay.
    pub(super) fn read(&self, shard: &Shard, blocks: Blocks, span: Range<u64>) -> Result<Bytes> {
        let mut plan = ReadPlan::new(self.lookup(), span);
        plan.add(self.lookup(), shard, blocks);
        plan.run(self.below.storage())
    }

    /// Writes `blocks`, whose span is `data`, to new units. They are all that those units will hold.
    pub(super) fn relocate(
        &mut self,
        shard: &mut Shard,
        blocks: Blocks,
        data: Bytes,
        route: Route,
    ) -> Result<()> {
        let addresses = self.allocate(shard.slots_of(blocks).len())?;
        self.move_to(shard, blocks, addresses, data, route);
        Ok(())
    }

    /// Like [`relocate`](Self::relocate), to units that are allocated already.
    pub(super) fn move_to(
        &mut self,
        shard: &mut Shard,
        blocks: Blocks,
        addresses: impl Iterator<Item = u64>,
        data: Bytes,
        route: Route,
    ) {
        let slots = shard.slots_of(blocks);
        self.unwrite(shard, shard.blocks_of(slots.clone()));
        for (slot, address) in slots.zip(addresses) {
            shard.slots[slot] = Slot::Plain { address, share: None };
        }
        self.write_new(mark_written(shard, blocks, &data), data, route);
    }

    /// Writes each block of `data` to its address, which is in new space.
    pub(super) fn write_new(
        &mut self,
        addresses: impl Iterator<Item = u64>,
        data: Bytes,
        preferred: Route,
    ) {
        if preferred == Route::Direct {
            return self.staged.write(addresses, data, Route::Direct);
        }
        let addresses: Vec<_> = addresses.collect();
        // A direct write fails in time, if it does.
        let route = self.preallocate(&addresses).map_or(Route::Direct, |()| Route::Deferred);
        self.count(Counter::WriteDeferredToNewSpace, (route == Route::Deferred).into());
        self.staged.write(addresses.into_iter(), data, route);
    }

    /// Makes sure that a sparse file can take these blocks. A deferred write comes after its commit,
    /// so if it found the filesystem full, every mount would try it again and fail.
    fn preallocate(&self, addresses: &[u64]) -> Result<()> {
        let mut windows: Vec<_> = (addresses.iter())
            .map(|&address| round_outward(&(address..address + BLOCK), PREALLOCATED))
            .map(|window| intersection(&window, &self.layout().data))
            .collect();
        windows.dedup();
        Ok(self.below.storage().device().preallocate(&windows)?)
    }

    /// The addresses of `count` new units.
    pub(super) fn allocate(&mut self, count: usize) -> Result<impl Iterator<Item = u64> + use<>> {
        let layout = self.layout().clone();
        let extents = self.staged.allocate(count as u64 * layout.unit)?;
        Ok(extents.into_iter().flat_map(move |extent| layout.units_of(extent)))
    }

    /// Writes `data` over the span of `blocks`, whose slots are plain and the object's own. It differs
    /// from what they hold only within the object's bytes `part`.
    pub(super) fn overwrite(
        &mut self,
        shard: &mut Shard,
        blocks: Blocks,
        part: &Range<u64>,
        data: Bytes,
    ) -> Result<()> {
        let (span, holes) = (shard.range(blocks.span()), blocks.without(shard.written));
        if !holes.is_empty() {
            self.preallocate(
                &holes.iter().filter_map(|it| shard.address_of(it)).collect::<Vec<_>>(),
            )?;
        }
        // What lies on the device under a hole is not zeros.
        let is_patch = self.writer.policy.patch_blocks && holes.is_empty();
        let changed = if is_patch { part } else { &span };
        let changed = changed.start - span.start..changed.end - span.start;
        self.staged.patch(mark_written(shard, blocks, &data), changed, data);
        Ok(())
    }

    /// Makes holes of `blocks`, and lets go of the units and blobs that then hold nothing.
    pub(super) fn unwrite(&mut self, shard: &mut Shard, blocks: Blocks) {
        let lost = shard.written.and(blocks);
        shard.written = shard.written.without(lost);
        for slot in shard.slots_of(lost) {
            if !shard.written.and(shard.blocks_of(slot..slot + 1)).is_empty() {
                continue;
            }
            match std::mem::take(&mut shard.slots[slot]) {
                Slot::Hole => {}
                Slot::Plain { address, share } => {
                    self.staged.let_go(Unit { address, share, usage: Usage::default() }, shard);
                }
                Slot::Compressed(index) if shard.slots.contains(&Slot::Compressed(index)) => {}
                Slot::Compressed(index) => {
                    let blob = &shard.blobs[index];
                    for (address, usage) in blob.units(shard.unit) {
                        self.staged.let_go(Unit { address, share: blob.share, usage }, shard);
                    }
                }
            }
        }
    }
}

/// Notes that the span of `blocks` will hold `data`, and returns the address of each block.
fn mark_written<'a>(
    shard: &'a mut Shard,
    blocks: Blocks,
    data: &[u8],
) -> impl Iterator<Item = u64> + use<'a> {
    shard.written = shard.written.or(blocks);
    for (block, bytes) in blocks.span().zip(data.chunks(BLOCK as usize)) {
        shard.checksums[block] = checksum(bytes);
    }
    blocks.span().map(|block| shard.address_of(block).expect("the slot is plain"))
}
