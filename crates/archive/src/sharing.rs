//! Finds the data that an object shares with those before it in the archive.

use std::ops::Range;

use bluestore::{Compression, Placement, Readable};
use rangemap::RangeMap;

use crate::layout::{MAX_SHARED, SharedRecord};
use crate::{ObjectName, Result, bulk};

const BLOCK: u64 = 4096;
/// A compressed blob lies within one such part of its object, and keeps its place in it when cloned.
const WINDOW: u64 = 64 << 10;
/// Above any address of a device.
const COMPRESSED: u64 = 1 << 62;

/// Memory grows with the number of shared runs.
#[derive(Default)]
pub(crate) struct Sharing {
    owners: Vec<ObjectName>,
    /// Who has each shared byte first, by its *place*: a number that all its users have for it.
    places: RangeMap<u64, Source>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Source {
    owner: usize,
    /// Added to a place, wrapping, it gives the offset in the owner.
    shift: u64,
}

impl Sharing {
    /// The whole blocks of the object that earlier ones have, in order and each with its offset. Its
    /// others become its own.
    pub(crate) fn add(
        &mut self,
        store: &dyn Readable,
        object: &ObjectName,
        size: u64,
    ) -> Result<Vec<(u64, SharedRecord)>> {
        let (mut shared, mut own) = (Vec::new(), Vec::new());
        for run in shared_runs(store, object, size / BLOCK * BLOCK) {
            for (offset, places) in places_of(&run?) {
                let shift = offset.wrapping_sub(places.start);
                for (known, source) in self.places.overlapping(&places) {
                    let (start, end) = (known.start.max(places.start), known.end.min(places.end));
                    let range = start.wrapping_add(shift)..end.wrapping_add(shift);
                    let owner = &self.owners[source.owner];
                    push(&mut shared, range, owner, start.wrapping_add(source.shift));
                }
                let source = Source { owner: self.owners.len(), shift };
                own.extend(self.places.gaps(&places).map(|gap| (gap, source)));
            }
        }
        // Only now, since an import cannot clone from the object that it is building.
        if !own.is_empty() {
            self.owners.push(object.clone());
            self.places.extend(own);
        }
        Ok(shared)
    }
}

/// Whether any of the objects has been cloned, or is a clone.
pub(crate) fn is_any(
    store: &dyn Readable,
    objects: impl Iterator<Item = Result<ObjectName>>,
) -> Result<bool> {
    for object in objects {
        if shared_runs(store, &object?, u64::MAX).next().transpose()?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The object's shared runs before `end`. An error is the last.
fn shared_runs(
    store: &dyn Readable,
    object: &ObjectName,
    end: u64,
) -> impl Iterator<Item = bluestore::Result<Placement>> {
    bulk::placements(store, object, end).filter(|run| run.as_ref().map_or(true, |run| run.shared))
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

/// Joins `range` to the last one if it continues it, and cuts it to what one entry may stand for.
fn push(
    all: &mut Vec<(u64, SharedRecord)>,
    mut range: Range<u64>,
    source: &ObjectName,
    mut offset: u64,
) {
    let continues = |(start, last): &mut (u64, SharedRecord)| {
        (*start + last.len, &last.source, last.offset + last.len) == (range.start, source, offset)
    };
    if let Some((start, last)) = all.pop_if(continues) {
        (range.start, offset) = (start, last.offset);
    }
    while !range.is_empty() {
        // At a multiple, so that no blob is cut in two.
        let len = range.end.min((range.start + 1).next_multiple_of(MAX_SHARED)) - range.start;
        all.push((range.start, SharedRecord { source: source.clone(), offset, len }));
        (offset, range.start) = (offset + len, range.start + len);
    }
}
