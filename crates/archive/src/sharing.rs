//! Finds the data that an object shares with those before it in its group, wherever they have it.

use std::ops::Range;

use bluestore::{Compression, Placement, Readable};
use rangemap::RangeMap;

use crate::layout::{MAX_SHARED, SharedRange};
use crate::{ObjectName, Result, bulk};

const BLOCK: u64 = 4096;
/// A compressed blob lies within one such part of its object, and keeps its place in it when cloned.
const WINDOW: u64 = 64 << 10;
/// Above any address of a device.
const COMPRESSED: u64 = 1 << 62;

/// Memory grows with the number of shared runs.
#[derive(Default)]
pub(crate) struct Sharing {
    /// Who has each shared byte first, by its *place*: a number that all its users have for it.
    places: RangeMap<u64, Source>,
    /// Those of the object that is being written. An import cannot clone from that yet.
    own: Vec<(Range<u64>, Source)>,
    /// That object's index in its group.
    owner: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Source {
    owner: u64,
    /// Added to a place, wrapping, it gives the offset in the owner.
    shift: u64,
}

impl Sharing {
    /// The whole blocks within `range` that earlier objects have, in order. The others become this
    /// object's.
    pub(crate) fn add(
        &mut self,
        store: &dyn Readable,
        object: &ObjectName,
        range: Range<u64>,
    ) -> Result<Vec<SharedRange>> {
        let mut shared = Vec::new();
        for run in bulk::placements(store, object, range.start..range.end / BLOCK * BLOCK) {
            for (offset, places) in Some(run?).filter(|run| run.shared).iter().flat_map(places_of) {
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

    pub(crate) fn end_object(&mut self) {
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
        let len = range.end.min((range.start + 1).next_multiple_of(MAX_SHARED)) - range.start;
        all.push(SharedRange { offset: range.start, len, source, source_offset });
        (source_offset, range.start) = (source_offset + len, range.start + len);
    }
}
