//! How large a segment of the log is, and how much free space is held back for the next ones.
//!
//! A new segment is written while the old one is still in use, and must in turn leave room for its own
//! successor. So the free space must hold one segment, and together with the current segment, two.
//! A segment's size is that of all its copies.

use crate::extent::round_down;
use crate::format::{EXTENT_BYTES, snapshot};

/// The limits of the room for records in a copy of a segment. The upper one bounds the work of a mount.
const MIN_RUNWAY: u64 = 32 << 10;
const MAX_RUNWAY: u64 = 4 << 20;

/// Space that comes from the source adds to the snapshot before any check can refuse it. This
/// covers the first few units, and any more than those bring the room that they need.
const MARGIN: u64 = 1024;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    pub(crate) unit: u64,
    /// The encoded size of the catalog.
    pub(crate) catalog: u64,
    /// The size of the space in which the log prefers to be.
    pub(crate) home: u64,
    /// The size of the current segment.
    pub(crate) segment: u64,
    /// How many copies the next will have.
    pub(crate) copies: u64,
}

impl Budget {
    /// No copy of a segment that starts with a snapshot of this size is larger.
    pub(crate) fn max_copy(snapshot: u64) -> u64 {
        snapshot.saturating_mul(2).saturating_add(2 * MAX_RUNWAY)
    }

    /// The smallest segment that holds the snapshot, even if each of its units is an extent to list.
    fn least_segment(self) -> u64 {
        let room_in_a_unit = self.unit - self.copies * EXTENT_BYTES;
        (snapshot::HEADER_BYTES + self.catalog).div_ceil(room_in_a_unit) * self.unit * self.copies
    }

    /// The runway grows with the snapshot, so that writing snapshots never dominates.
    pub(crate) fn wanted_segment(self) -> u64 {
        let least = self.least_segment();
        let runway = (self.home / 32).clamp(MIN_RUNWAY, MAX_RUNWAY).max(least / self.copies / 2);
        least + runway.next_multiple_of(self.unit) * self.copies
    }

    /// The free space that file data leaves alone, so that segments have the wanted size.
    pub(crate) fn held_back(self) -> u64 {
        self.room_for(self.wanted_segment())
    }

    /// The free space without which the log could not go on, were the catalog `growth` larger.
    pub(crate) fn vital(self, growth: u64) -> u64 {
        self.room_for(Self { catalog: self.catalog + growth + MARGIN, ..self }.least_segment())
    }

    /// The size of the next segment, if one fits in `free` bytes.
    pub(crate) fn next_segment(self, free: u64) -> Option<u64> {
        let size = self.wanted_segment().min(free).min((free + self.segment) / 2);
        let size = round_down(size, self.unit * self.copies);
        (size >= self.least_segment()).then_some(size)
    }

    fn room_for(self, segment: u64) -> u64 {
        segment + segment.saturating_sub(self.segment)
    }
}
