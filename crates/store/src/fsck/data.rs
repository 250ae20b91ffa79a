//! Verifies data checksums.

use crate::format::shard::{Blocks, Shard};
use crate::read::{Lookup, ReadPlan};
use crate::{ErrorKind, Result, blockdev};

/// Where in its object each of the shard's blocks and blobs starts that cannot be read back.
pub(super) fn bad_offsets(lookup: Lookup<'_>, shard: &Shard) -> Result<Vec<u64>> {
    let mut offsets = Vec::new();
    // All at once first, which is fast; block by block only to say what is bad.
    if reads_back(lookup, shard, shard.written)? {
        return Ok(offsets);
    }
    let plain = shard.written.without(shard.compressed()).iter();
    let plain = plain.map(|block| (block, Blocks::of(block..block + 1)));
    let blobs = shard.live_blobs().map(|(index, blocks)| (shard.blobs[index].blocks.start, blocks));
    for (first, blocks) in plain.chain(blobs) {
        if !reads_back(lookup, shard, blocks)? {
            offsets.push(shard.range(first..first).start);
        }
    }
    Ok(offsets)
}

fn reads_back(lookup: Lookup<'_>, shard: &Shard, blocks: Blocks) -> Result<bool> {
    let mut plan = ReadPlan::uncached(shard.range(blocks.span()));
    plan.add(lookup, shard, blocks);
    plan.run(lookup.storage()).map(|_| true).or_else(|error| match error.kind() {
        ErrorKind::Checksum { .. } | ErrorKind::Damaged(_) => Ok(false),
        ErrorKind::Device(blockdev::Error::Read { .. }) => Ok(false),
        _ => Err(error),
    })
}
