//! A write to the device.

use std::ops::Range;

use bluestore_blockdev::{Geometry, IoContext, Tag};
use bytes::Bytes;

/// Bytes and their place on the device.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Write {
    /// Where they start.
    pub offset: u64,
    /// The bytes.
    pub data: Bytes,
    /// What they are for.
    pub tag: Tag,
}

impl Write {
    pub(crate) fn extent(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.data.len() as u64)
    }

    /// Its bytes at `part` of the device.
    pub(crate) fn slice(&self, part: Range<u64>) -> Self {
        let within = (part.start - self.offset) as usize..(part.end - self.offset) as usize;
        Self { offset: part.start, data: self.data.slice(within), tag: self.tag }
    }

    pub(crate) fn add_to(self, io: &mut IoContext) {
        io.set_tag(self.tag);
        io.write(self.offset, self.data);
    }
}

/// Tells, after a crash, whether a direct write landed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriteCheck {
    /// Where the checked bytes start on the device.
    pub offset: u64,
    /// How many they are.
    pub len: u64,
    /// Their checksum, of whichever kind the log uses.
    pub checksum: u64,
}

pub(crate) fn total_bytes(writes: &[Write]) -> u64 {
    writes.iter().map(|write| write.data.len() as u64).sum()
}

/// One submission of all `writes`. Neighbours that follow each other become one request.
pub(crate) fn io_context(writes: impl IntoIterator<Item = Write>) -> IoContext {
    let mut io = IoContext::new();
    writes.into_iter().for_each(|write| write.add_to(&mut io));
    io
}

pub(crate) fn is_whole_sectors(extent: &Range<u64>, device: Geometry) -> bool {
    let aligned = |offset: u64| offset.is_multiple_of(device.sector_size.into());
    !extent.is_empty() && extent.end <= device.size && aligned(extent.start) && aligned(extent.end)
}
