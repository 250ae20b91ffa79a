//! Reading the bitmap as runs of free blocks.

use std::ops::Range;

use bluestore_kvstore::{Row, Rows};

use crate::geometry::{Bits, Geometry, SEGMENT_BLOCKS};
use crate::{Error, Result};

/// The free extents, found as the gaps between allocated runs, so that missing rows cost nothing.
pub(crate) struct FreeRuns<'a> {
    geometry: Geometry,
    /// `None` once they have ended or failed.
    rows: Option<Rows<'a>>,
    /// The first block of the segment being read.
    base: u64,
    /// Its bits that are still to be visited; block `i` is bit `i`.
    allocated: u128,
    /// The block after the last allocated run.
    free_from: u64,
}

impl<'a> FreeRuns<'a> {
    pub(crate) fn new(geometry: Geometry, rows: Rows<'a>) -> Self {
        Self { geometry, rows: Some(rows), base: 0, allocated: 0, free_from: 0 }
    }

    fn next_extent(&mut self) -> Result<Option<Range<u64>>> {
        let device_end = self.geometry.padding().start;
        while self.rows.is_some() {
            let used = self.next_allocated()?.unwrap_or(device_end..device_end);
            // Space past the size is never offered, whatever its bits say.
            let gap = self.free_from..used.start.min(device_end);
            self.free_from = used.end;
            if !gap.is_empty() {
                return Ok(Some(
                    self.geometry.offset_of(gap.start)..self.geometry.offset_of(gap.end),
                ));
            }
        }
        Ok(None)
    }

    /// The next run of allocated blocks, cut at the end of its segment.
    fn next_allocated(&mut self) -> Result<Option<Range<u64>>> {
        while self.allocated == 0 {
            let Some(row) = self.rows.as_mut().and_then(Iterator::next) else {
                self.rows = None;
                return Ok(None);
            };
            let row = row?;
            let (base, bits) = self.decode(&row).ok_or(Error::BadRow { key: row.0 })?;
            (self.base, self.allocated) = (base, u128::from_le_bytes(bits.into_inner()));
        }
        let first = self.allocated.trailing_zeros();
        let end = first + (self.allocated >> first).trailing_ones();
        self.allocated &= u128::MAX.unbounded_shl(end);
        Ok(Some(self.base + u64::from(first)..self.base + u64::from(end)))
    }

    fn decode(&self, (key, value): &Row) -> Option<(u64, Bits)> {
        let base = self.geometry.block_at(u64::from_be_bytes(key[..].try_into().ok()?))?;
        let is_segment = base.is_multiple_of(SEGMENT_BLOCKS) && base < self.geometry.padding().end;
        is_segment.then_some((base, Bits::new(value[..].try_into().ok()?)))
    }
}

impl Iterator for FreeRuns<'_> {
    type Item = Result<Range<u64>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_extent().inspect_err(|_| self.rows = None).transpose()
    }
}
