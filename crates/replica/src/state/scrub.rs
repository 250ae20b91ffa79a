//! Reads a slice of a state, and sums it up in a hash that is the same on all sound replicas.
//!
//! Where data lies, and whether zeros are stored or are a hole, does not count.

use std::hash::Hasher;

use bluestore::{Bytes, Result};
use twox_hash::XxHash3_64;

use super::names;
use super::snapshot::StateSnapshot;
use super::view::{TABLES, View};
use crate::model::{BLOCK, Place, Slice, SliceEnd, encode};

const SLICE_BYTES: u64 = 16 << 20;
const READ_BYTES: u64 = 1 << 20;

struct Reader<'a> {
    snapshot: &'a StateSnapshot,
    end: SliceEnd,
    hasher: XxHash3_64,
    bytes: u64,
    has_damage: bool,
}

impl StateSnapshot {
    pub(crate) fn scrub(&self, from: &Place, end: SliceEnd) -> Result<Slice> {
        let mut reader =
            Reader { snapshot: self, end, hasher: XxHash3_64::new(), bytes: 0, has_damage: false };
        let mut next = None;
        for object in self.view().contents(&from.object) {
            let object = object?;
            let offset = if object == from.object { from.offset } else { 0 };
            next = reader.read(Place { object, offset })?;
            if next.is_some() {
                break;
            }
        }
        let hash = (!reader.has_damage).then(|| reader.hasher.finish());
        Ok(Slice { hash, bytes: reader.bytes, next })
    }
}

impl Reader<'_> {
    fn has_reached(&self, place: &Place) -> bool {
        match &self.end {
            SliceEnd::Anywhere => self.bytes >= SLICE_BYTES,
            SliceEnd::Before(end) => place >= end,
            SliceEnd::Last => false,
        }
    }

    /// Reads an object from this place on, and says where it has stopped if the slice ends there.
    fn read(&mut self, mut place: Place) -> Result<Option<Place>> {
        let View { store, state } = self.snapshot.view();
        if self.has_reached(&place) {
            return Ok(Some(place));
        }
        if place.offset == 0 {
            self.add_metadata(&place.object)?;
        }
        let limit = match &self.end {
            SliceEnd::Before(end) if end.object == place.object => end.offset,
            _ => u64::MAX,
        };
        while let Some(run) = store.extents(state, &place.object, place.offset..limit, 1)?.pop() {
            let start = run.start - run.start % BLOCK;
            place.offset = limit.min(start + READ_BYTES);
            let window = self.snapshot.window(&place.object, start..place.offset)?;
            self.has_damage |= !window.bad.is_empty();
            self.bytes += window.data.len() as u64;
            for (offset, block) in window.blocks().zip(window.data.chunks(BLOCK as usize)) {
                if block != &[0; BLOCK as usize][..block.len()] {
                    self.hasher.write(&offset.to_le_bytes());
                    self.hasher.write(block);
                }
            }
            if self.has_reached(&place) {
                return Ok(Some(place));
            }
        }
        Ok(None)
    }

    fn add_metadata(&mut self, object: &Bytes) -> Result<()> {
        let view @ View { store, state } = self.snapshot.view();
        let (stat, header) = (store.stat(state, object)?, store.omap_get_header(state, object)?);
        let version = stat.version.assigned().filter(|_| names::has_common_version(object));
        self.hasher.write(&encode(&(object, stat.size, version, stat.frozen, header)));
        self.bytes += BLOCK;
        for table in TABLES {
            for row in view.entries(object, table) {
                let row = encode(&(table, row?));
                self.hasher.write(&row);
                self.bytes += row.len() as u64;
            }
        }
        Ok(())
    }
}
