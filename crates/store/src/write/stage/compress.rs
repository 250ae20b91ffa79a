//! Writing whole units as compressed blobs, and undoing that when it no longer pays.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use crate::blockdev::AlignedBuf;
use crate::counters::Counter;
use crate::format::shard::{Blob, Blocks, Shard, Slot, WINDOW};
use crate::format::{BLOCK, checksum};
use crate::ranges::{intersection, round_outward, slice};
use crate::write::plan::Route;
use crate::{Compression, ErrorKind, Result};

impl Stage<'_, '_> {
    pub(super) fn write_compressed(
        &mut self,
        shard: &mut Shard,
        range: Range<u64>,
        data: Bytes,
        algorithm: Compression,
        route: Route,
    ) -> Result<()> {
        for start in round_outward(&range, WINDOW).step_by(WINDOW as usize) {
            let part = intersection(&range, &(start..start + WINDOW));
            let (blocks, data) = (shard.blocks(&part), slice(&data, range.start, &part));
            let room = Compression::room(data.len() as u64, shard.unit);
            match (room > 0).then(|| algorithm.compress(&data, room as usize)).flatten() {
                Some(packed) => self.write_blob(shard, blocks, algorithm, &packed, route)?,
                None => {
                    self.count(Counter::BlobsRejected, 1);
                    self.relocate(shard, blocks, data, route)?;
                }
            }
        }
        Ok(())
    }

    fn write_blob(
        &mut self,
        shard: &mut Shard,
        blocks: Blocks,
        algorithm: Compression,
        packed: &[u8],
        route: Route,
    ) -> Result<()> {
        let (len, unit) = (packed.len() as u64, shard.unit);
        let mut padded = AlignedBuf::zeroed(len.next_multiple_of(BLOCK) as usize);
        padded[..packed.len()].copy_from_slice(packed);
        let blob = Blob {
            blocks: blocks.span(),
            algorithm,
            len,
            addresses: self.allocate(len.div_ceil(unit) as usize)?.collect(),
            checksums: padded.chunks(BLOCK as usize).map(checksum).collect(),
            share: None,
        };
        self.write_new(
            blob.stored_blocks(unit).map(|(address, _)| address),
            padded.freeze(),
            route,
        );
        blob.units(unit).for_each(|(_, usage)| *self.staged.usage_mut() += usage);

        self.unwrite(shard, blocks);
        let slots = shard.slots_of(blocks);
        shard.slots[slots].fill(Slot::Compressed(shard.blobs.len()));
        shard.blobs.push(blob);
        shard.written = shard.written.or(blocks);
        self.count(Counter::BlobsCompressed, 1);
        Ok(())
    }

    /// Writes out plainly what is left of each blob that is at least half overwritten and saves no
    /// space any more. So a blob never holds more than 1.75 times the units that it serves.
    pub(super) fn rewrite_wasteful_blobs(&mut self, shard: &mut Shard) -> Result<()> {
        for index in 0..shard.blobs.len() {
            let blob = &shard.blobs[index];
            let span = shard.range(blob.blocks.clone());
            let slots = shard.slots_in(&span);
            let live: Vec<_> = slots
                .clone()
                .filter(|&slot| shard.slots[slot] == Slot::Compressed(index))
                .collect();
            if live.is_empty() || live.len() * 2 > slots.len() || live.len() > blob.addresses.len()
            {
                continue;
            }
            // This only saves space, so the want of space or a bad block does not fail the
            // operation that came by.
            match self.rewrite_slots(shard, index, span, &live) {
                Ok(()) => self.count(Counter::BlobsRewritten, 1),
                Err(error)
                    if error.is_bad_block()
                        || matches!(error.kind(), ErrorKind::NoSpace { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn rewrite_slots(
        &mut self,
        shard: &mut Shard,
        blob: usize,
        span: Range<u64>,
        slots: &[usize],
    ) -> Result<()> {
        let data = self.read(shard, shard.blocks_from(blob), span.clone())?;
        let addresses = self.allocate(slots.len())?;
        for (&slot, address) in slots.iter().zip(addresses) {
            let blocks = shard.written.and(shard.blocks_of(slot..slot + 1));
            let data = slice(&data, span.start, &shard.range(blocks.span()));
            self.move_to(shard, blocks, [address].into_iter(), data, Route::Direct);
        }
        Ok(())
    }
}
