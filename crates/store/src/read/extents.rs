//! Which parts of an object hold data, and where on the device they are.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::lookup::Lookup;
use crate::format::BLOCK;
use crate::format::records::Onode;
use crate::format::shard::{Shard, Slot};
use crate::ranges::{intersection, push_joined};
use crate::{Compression, Result};

/// Where a run of an object's data is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Placement {
    /// The bytes of the object, in whole blocks.
    pub logical: Range<u64>,
    /// The bytes of the device: the run itself, or all of the blob that it is a part of. It is
    /// empty if the run [is inline](Self::is_inline).
    pub physical: Vec<Range<u64>>,
    /// Whether the space has been cloned.
    pub shared: bool,
    /// How it is compressed.
    pub compression: Compression,
}

/// The first `limit` runs of data within `range`.
pub(crate) fn extents(
    lookup: Lookup<'_>,
    onode: &Onode,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Range<u64>>> {
    if onode.inline_data().is_some() {
        return Ok(inline_run(onode, range).take(limit).collect());
    }
    collect_runs(lookup, onode, range, limit, |shard, range, extents| {
        for run in shard.written.and(shard.blocks(range)).runs() {
            push_joined(extents, intersection(&shard.range(run), range));
        }
    })
}

/// The first `limit` runs within `range` that are also runs on the device.
pub(crate) fn placements(
    lookup: Lookup<'_>,
    onode: &Onode,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Placement>> {
    if onode.inline_data().is_some() {
        return Ok(inline_run(onode, range).take(limit).map(|_| Placement::inline()).collect());
    }
    collect_runs(lookup, onode, range, limit, |shard, range, placements: &mut Vec<Placement>| {
        for block in shard.written.and(shard.blocks(range)).iter() {
            let next = Placement::of_block(shard, block);
            if !placements.last_mut().is_some_and(|last| last.absorb(&next)) {
                placements.push(next);
            }
        }
    })
}

/// The part of an inline object's one block that is within `range`, if any is.
fn inline_run(onode: &Onode, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
    std::iter::once(intersection(range, &(0..onode.stored))).filter(|run| !run.is_empty())
}

/// Has `extend` add the runs of each shard in `range`, until `limit` of them are whole.
fn collect_runs<T>(
    lookup: Lookup<'_>,
    onode: &Onode,
    range: &Range<u64>,
    limit: usize,
    extend: impl Fn(&Shard, &Range<u64>, &mut Vec<T>),
) -> Result<Vec<T>> {
    let (range, mut runs) = (intersection(range, &(0..onode.size)), Vec::new());
    for shard in lookup.shards(onode, &range) {
        extend(&shard?, &range, &mut runs);
        // One more than wanted shows that the last wanted one is whole.
        if runs.len() > limit {
            break;
        }
    }
    runs.truncate(limit);
    Ok(runs)
}

impl Placement {
    /// Whether the run is kept with the object's metadata, and so has no place of its own on the
    /// device. That is where the data of an object of up to 2 KiB is.
    pub fn is_inline(&self) -> bool {
        self.physical.is_empty()
    }

    fn inline() -> Self {
        Self {
            logical: 0..BLOCK,
            physical: Vec::new(),
            shared: false,
            compression: Compression::None,
        }
    }

    fn of_block(shard: &Shard, block: usize) -> Self {
        let logical = shard.range(block..block + 1);
        let mut physical = Vec::new();
        let (share, compression) = match shard.slots[shard.slot_of(block)] {
            Slot::Hole => unreachable!("a written block has a slot"),
            Slot::Plain { share, .. } => {
                let len = logical.end - logical.start;
                physical.extend(shard.address_of(block).map(|address| address..address + len));
                (share, Compression::None)
            }
            Slot::Compressed(index) => {
                let blob = &shard.blobs[index];
                blob.addresses
                    .iter()
                    .for_each(|&unit| push_joined(&mut physical, unit..unit + shard.unit));
                (blob.share, blob.algorithm)
            }
        };
        Self { logical, physical, shared: share.is_some() || shard.is_retired, compression }
    }

    /// Grows by `next` if that continues it, and says whether it did.
    fn absorb(&mut self, next: &Self) -> bool {
        let plain = self.compression == Compression::None;
        let continues = (self.logical.end, self.shared, self.compression)
            == (next.logical.start, next.shared, next.compression)
            && if plain {
                self.physical[0].end == next.physical[0].start
            } else {
                self.physical == next.physical
            };
        if continues {
            self.logical.end = next.logical.end;
            if plain {
                self.physical[0].end = next.physical[0].end;
            }
        }
        continues
    }
}
