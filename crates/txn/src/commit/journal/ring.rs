//! Where on the device a position of the journal is.
//!
//! Positions count the bytes written in an epoch, and never wrap; offsets do.

use std::ops::Range;

use bluestore_blockdev::{Geometry, Purpose};
use bytes::Bytes;

use crate::commit::cursor::BLOCK;
use crate::error::{Error, Result};
use crate::write::{Write, is_whole_sectors};

/// Recovery reads the whole ring into memory.
const LENGTHS: std::ops::RangeInclusive<u64> = 64 << 10..=1 << 30;

pub(super) struct Ring(Range<u64>);

impl Ring {
    pub(super) fn new(extent: Range<u64>, device: Geometry) -> Result<Self> {
        let usable = is_whole_sectors(&extent, device)
            && LENGTHS.contains(&(extent.end - extent.start))
            && (extent.start | extent.end).is_multiple_of(BLOCK);
        if usable { Ok(Self(extent)) } else { Err(Error::BadJournal(extent)) }
    }

    pub(super) fn extent(&self) -> Range<u64> {
        self.0.clone()
    }

    pub(super) fn len(&self) -> u64 {
        self.0.end - self.0.start
    }

    pub(super) fn offset_of(&self, position: u64) -> u64 {
        self.0.start + position % self.len()
    }

    /// The write that puts `record` at `position`, or the two if it wraps.
    pub(super) fn place(&self, position: u64, mut record: Bytes) -> impl Iterator<Item = Write> {
        let offset = self.offset_of(position);
        let wrapped = record.split_off(record.len().min((self.0.end - offset) as usize));
        let parts = [(offset, record), (self.0.start, wrapped)].into_iter();
        let write = |(offset, data)| Write { offset, data, tag: Purpose::Journal.into() };
        parts.map(write).filter(|write| !write.data.is_empty())
    }
}
