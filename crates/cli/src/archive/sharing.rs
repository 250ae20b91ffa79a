//! Finds the data that an object shares with those before it in the archive.

use std::ops::Range;

use anyhow::Result;
use bluestore::{Compression, Placement};
use rangemap::RangeMap;

use super::layout::MAX_SHARED;
use crate::names::{Object, Selection};
use crate::service::client::Client;

const BLOCK: u64 = 4096;
/// A compressed blob lies within one such part of its object, and keeps its place in it when cloned.
const WINDOW: u64 = 64 << 10;
/// Above any address of a device.
const COMPRESSED: u64 = 1 << 62;

/// Memory grows with the number of shared runs.
#[derive(Default)]
pub(super) struct Sharing {
    owners: Vec<Object>,
    /// Who has each shared byte first, by its *place*: a number that all its users have for it.
    places: RangeMap<u64, Source>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Source {
    owner: usize,
    /// Added to a place, wrapping, it gives the offset in the owner.
    shift: u64,
}

/// Bytes of an object that are those of an earlier one.
pub(super) struct Shared {
    pub(super) range: Range<u64>,
    owner: usize,
    pub(super) source_offset: u64,
}

impl Sharing {
    pub(super) fn source_of(&self, shared: &Shared) -> &Object {
        &self.owners[shared.owner]
    }

    /// The whole blocks of the object that earlier ones have, in order. Its others become its own.
    pub(super) fn add(
        &mut self,
        client: &Client<'_>,
        object: &Object,
        size: u64,
    ) -> Result<Vec<Shared>> {
        let (mut shared, mut own) = (Vec::new(), Vec::new());
        for run in shared_runs(client, object, size / BLOCK * BLOCK) {
            for (offset, places) in places_of(&run?) {
                let shift = offset.wrapping_sub(places.start);
                for (known, source) in self.places.overlapping(&places) {
                    let (start, end) = (known.start.max(places.start), known.end.min(places.end));
                    let range = start.wrapping_add(shift)..end.wrapping_add(shift);
                    push(&mut shared, range, source.owner, start.wrapping_add(source.shift));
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

/// Whether any object in these collections has been cloned, or is a clone.
pub(super) fn is_any(client: &Client<'_>, collections: &[String]) -> Result<bool> {
    for collection in collections {
        for object in client.objects(&Selection::all_of(collection)) {
            if shared_runs(client, &object?, u64::MAX).next().transpose()?.is_some() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// The object's shared runs before `end`. An error is the last.
fn shared_runs(
    client: &Client<'_>,
    object: &Object,
    end: u64,
) -> impl Iterator<Item = Result<Placement>> {
    client.placements(object, end).filter(|run| run.as_ref().map_or(true, |run| run.shared))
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
fn push(all: &mut Vec<Shared>, mut range: Range<u64>, owner: usize, mut source_offset: u64) {
    let continues = |last: &mut Shared| {
        let source_end = last.source_offset + (last.range.end - last.range.start);
        (last.range.end, last.owner, source_end) == (range.start, owner, source_offset)
    };
    if let Some(last) = all.pop_if(continues) {
        (range.start, source_offset) = (last.range.start, last.source_offset);
    }
    while !range.is_empty() {
        // At a multiple, so that no blob is cut in two.
        let end = range.end.min((range.start + 1).next_multiple_of(MAX_SHARED));
        all.push(Shared { range: range.start..end, owner, source_offset });
        (source_offset, range.start) = (source_offset + (end - range.start), end);
    }
}
