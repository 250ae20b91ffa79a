//! Finds the data that an object shares with earlier ones, wherever they have it.

use std::ops::Range;

use rangemap::RangeMap;
use serde::{Deserialize, Serialize};

use super::Readable;
use crate::format::BLOCK;
use crate::format::shard::WINDOW;
use crate::{Compression, Placement, Result};

const RUNS_AT_A_TIME: usize = 1024;

/// Above any address of a device.
const COMPRESSED: u64 = 1 << 62;

/// A part of an object that an earlier one has too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedRange {
    /// Where it starts in the object.
    pub offset: u64,
    /// Its length, which is at most [`SharedData::MAX_RANGE`].
    pub len: u64,
    /// Which of the earlier objects has it, counted from 0.
    pub source: u64,
    /// Where it starts in that.
    pub source_offset: u64,
}

/// Tells whoever copies objects one after another which of their ranges to clone instead, so that the
/// copies share what the originals do. Its memory grows with the number of shared runs.
#[derive(Debug, Default)]
pub struct SharedData {
    /// Who has each shared byte first, by its *place*: a number that all its users have for it.
    places: RangeMap<u64, Source>,
    /// Those of the object that is being copied, from which nothing can be cloned yet.
    own: Vec<(Range<u64>, Source)>,
    /// How many objects came before that.
    owner: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Source {
    owner: u64,
    /// Added to a place, wrapping, it gives the offset in the owner.
    shift: u64,
}

impl SharedData {
    /// The longest [`SharedRange`]. What a store cannot share of one, it copies in memory.
    pub const MAX_RANGE: u64 = 128 << 20;

    /// The whole blocks within `range` that earlier objects have, in order. The others become this
    /// object's, which is a collection and a name. `store` must not change meanwhile.
    pub fn add(
        &mut self,
        store: &dyn Readable,
        (collection, name): (&str, &[u8]),
        range: Range<u64>,
    ) -> Result<Vec<SharedRange>> {
        let (mut shared, mut rest) = (Vec::new(), range.start..range.end / BLOCK * BLOCK);
        while !rest.is_empty() {
            let runs = store.placements(collection, name, rest.clone(), RUNS_AT_A_TIME)?;
            rest.start = runs.get(RUNS_AT_A_TIME - 1).map_or(rest.end, |last| last.logical.end);
            for (offset, places) in runs.iter().filter(|run| run.shared).flat_map(places_of) {
                let shift = offset.wrapping_sub(places.start);
                for (known, source) in self.places.overlapping(&places) {
                    let (start, end) = (known.start.max(places.start), known.end.min(places.end));
                    let range = start.wrapping_add(shift)..end.wrapping_add(shift);
                    push(&mut shared, range, source.owner, start.wrapping_add(source.shift));
                }
                let source = Source { owner: self.owner, shift };
                self.own.extend(self.places.gaps(&places).map(|gap| (gap, source)));
            }
        }
        Ok(shared)
    }

    /// Goes on to the next object.
    pub fn end_object(&mut self) {
        self.places.extend(self.own.drain(..));
        self.owner += 1;
    }
}

/// The parts of a run: the offset of each in the object, and its places.
fn places_of(run: &Placement) -> Vec<(u64, Range<u64>)> {
    let (Range { start, end }, address) = (run.logical.clone(), run.physical[0].start);
    if run.compression == Compression::None {
        return vec![(start, address..address + (end - start))];
    }
    // A blob lies within one window of its object, and keeps its place in that when it is cloned.
    let blob = COMPRESSED + address / BLOCK * WINDOW;
    let windows = (start / WINDOW * WINDOW..end).step_by(WINDOW as usize);
    let part = |window: u64| {
        let (from, to) = (start.max(window), end.min(window + WINDOW));
        (from, blob + (from - window)..blob + (to - window))
    };
    windows.map(part).collect()
}

/// Joins `range` to the last one if it continues it, and cuts it to what one change may stand for.
fn push(all: &mut Vec<SharedRange>, mut range: Range<u64>, source: u64, mut source_offset: u64) {
    let continues = |last: &mut SharedRange| {
        (last.offset + last.len, last.source, last.source_offset + last.len)
            == (range.start, source, source_offset)
    };
    if let Some(last) = all.pop_if(continues) {
        (range.start, source_offset) = (last.offset, last.source_offset);
    }
    while !range.is_empty() {
        // At a multiple, so that no blob is cut in two.
        let len =
            range.end.min((range.start + 1).next_multiple_of(SharedData::MAX_RANGE)) - range.start;
        all.push(SharedRange { offset: range.start, len, source, source_offset });
        (source_offset, range.start) = (source_offset + len, range.start + len);
    }
}
