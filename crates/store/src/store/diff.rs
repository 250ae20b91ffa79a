//! Where the data of two objects differs.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::view::View;
use crate::Result;
use crate::format::BLOCK;
use crate::format::shard::{Blocks, SHARD, Shard, Slot};
use crate::ranges::{intersection, slice};

/// A page ends after it has compared this many shards, or found this many ranges.
const SHARDS_PER_PAGE: usize = 1024;
const RANGES_PER_PAGE: usize = 4096;

/// A run of whole 4 KiB blocks in which an object differs from another, cut off at its end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChangedRange {
    /// The object's bytes.
    pub range: Range<u64>,
    /// Whether the object has a hole there. The other one then has data.
    pub is_hole: bool,
}

impl ChangedRange {
    /// Grows by `next` if that continues it, and says whether it did.
    pub(crate) fn absorb(&mut self, next: &Self) -> bool {
        let continues = (self.range.end, self.is_hole) == (next.range.start, next.is_hole);
        if continues {
            self.range.end = next.range.end;
        }
        continues
    }
}

/// An object of a snapshot.
#[derive(Clone, Copy)]
pub(crate) struct Side<'a> {
    pub(crate) view: View<'a>,
    pub(crate) name: &'a [u8],
}

/// What an object has of one shard.
struct Part {
    /// The blocks that hold data. Inline data has one, and no slot.
    written: Blocks,
    shard: Shard,
}

impl Side<'_> {
    fn part(self, start: u64) -> Result<Part> {
        self.view.with_object("diff", self.name, |lookup, onode, _| {
            let shard = lookup.shard(onode, start)?;
            let inline = usize::from(start == 0 && onode.inline_data().is_some());
            Ok(Part { written: shard.written.or(Blocks::of(0..inline)), shard })
        })
    }

    /// With zeros past the object's end.
    fn read(self, range: &Range<u64>) -> Result<Bytes> {
        let len = range.end - range.start;
        let mut data = Vec::from(self.view.read(self.name, range.start, len)?);
        data.resize(len as usize, 0);
        Ok(data.into())
    }
}

/// The first ranges from `offset` on in which `object` differs from `base`, and where to go on.
pub(crate) fn changed_ranges(
    base: Side<'_>,
    object: Side<'_>,
    offset: u64,
) -> Result<(Vec<ChangedRange>, Option<u64>)> {
    base.view.stat(base.name)?;
    let (size, sides) = (object.view.stat(object.name)?.size, [base, object]);
    let (mut ranges, mut at, mut shards) = (Vec::<ChangedRange>::new(), offset / SHARD * SHARD, 0);
    while at < size && shards < SHARDS_PER_PAGE && ranges.len() < RANGES_PER_PAGE {
        let [a, b] =
            sides.map(|it| it.view.with_object("diff", it.name, |l, onode, _| l.path(onode, at)));
        if let Some(level) = a?.common_level(&b?) {
            at = (at + 1).next_multiple_of(level.span());
            continue;
        }
        let (old, new) = (base.part(at)?, object.part(at)?);
        shards += 1;
        if old.written.or(new.written).is_empty() {
            let next = |it: Side<'_>| {
                it.view.with_object("diff", it.name, |lookup, onode, _| {
                    lookup.next_shard(onode, at + SHARD)
                })
            };
            at = next(base)?.into_iter().chain(next(object)?).min().unwrap_or(size);
            continue;
        }
        for block in changed_blocks(sides, &old, &new)?.iter() {
            let range = intersection(&new.shard.range(block..block + 1), &(offset..size));
            let next = ChangedRange { range, is_hole: !new.written.has(block) };
            if !next.range.is_empty() && !ranges.last_mut().is_some_and(|last| last.absorb(&next)) {
                ranges.push(next);
            }
        }
        at += SHARD;
    }
    Ok((ranges, (at < size).then_some(at)))
}

/// Blocks are read only if neither their place nor their checksum tells.
fn changed_blocks([base, object]: [Side<'_>; 2], old: &Part, new: &Part) -> Result<Blocks> {
    let (both, [a, b]) = (old.written.and(new.written), [&old.shard, &new.shard]);
    let (mut changed, mut unknown) = (old.written.or(new.written).without(both), Blocks::default());
    for block in both.iter() {
        let one = Blocks::of(block..block + 1);
        match [a, b].map(|shard| shard.slots[shard.slot_of(block)]) {
            [Slot::Plain { .. }, Slot::Plain { .. }]
                if a.address_of(block) == b.address_of(block)
                    && a.checksums[block] == b.checksums[block] => {}
            [Slot::Plain { .. }, Slot::Plain { .. }]
                if a.checksums[block] != b.checksums[block] =>
            {
                changed = changed.or(one);
            }
            [Slot::Compressed(x), Slot::Compressed(y)]
                if (&a.blobs[x].addresses, &a.blobs[x].blocks)
                    == (&b.blobs[y].addresses, &b.blobs[y].blocks) => {}
            _ => unknown = unknown.or(one),
        }
    }
    for run in unknown.runs() {
        let span = b.range(run.clone());
        let data = [base.read(&span)?, object.read(&span)?];
        for (block, start) in run.zip(span.clone().step_by(BLOCK as usize)) {
            let [old, new] =
                data.each_ref().map(|it| slice(it, span.start, &(start..start + BLOCK)));
            changed = if old == new { changed } else { changed.or(Blocks::of(block..block + 1)) };
        }
    }
    Ok(changed)
}
