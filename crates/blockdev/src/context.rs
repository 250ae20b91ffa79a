//! A batch of reads and writes.

use std::ops::Range;

use bytes::Bytes;

use crate::{Geometry, Result, aligned};

/// One read, or one vectored write, of an [`IoContext`]. A device must serve every kind, so there
/// will never be another.
#[derive(Clone, Debug)]
pub enum Request {
    /// Reads into a new buffer.
    #[non_exhaustive]
    Read {
        /// Where to start on the device.
        offset: u64,
        /// How many bytes to read.
        len: usize,
    },
    /// Writes buffers back to back.
    #[non_exhaustive]
    Write {
        /// Where to start on the device.
        offset: u64,
        /// The buffers. None is empty, and each starts at an aligned address.
        data: Vec<Bytes>,
    },
}

impl Request {
    /// The bytes of the device that the request covers.
    pub fn range(&self) -> Range<u64> {
        let (offset, len) = match self {
            Self::Read { offset, len } => (*offset, *len),
            Self::Write { offset, data } => (*offset, data.iter().map(Bytes::len).sum()),
        };
        offset..offset.saturating_add(len as u64)
    }
}

/// Reads and writes that are submitted together and complete together.
///
/// They run in no particular order, so a write must not overlap another request in flight. Each
/// offset and length must be a multiple of the device's sector size.
#[derive(Debug, Default)]
pub struct IoContext {
    requests: Vec<Request>,
    /// The latest write's index in `requests`, and the offset at which it ends.
    last_write: Option<(usize, u64)>,
}

impl IoContext {
    /// A context with no requests.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a read. The completion gets one buffer for each call, in the order of the calls.
    pub fn read(&mut self, offset: u64, len: usize) {
        self.requests.push(Request::Read { offset, len });
    }

    /// Adds a write. One that starts where the previous write ended joins it as a single vectored
    /// request. Memory that is not [`aligned`] is copied, and empty data is ignored.
    pub fn write(&mut self, offset: u64, data: Bytes) {
        if data.is_empty() {
            return;
        }
        let data = aligned(data);
        let end = offset.saturating_add(data.len() as u64);
        if let Some((index, last_end)) = &mut self.last_write
            && *last_end == offset
            && let Request::Write { data: joined, .. } = &mut self.requests[*index]
        {
            joined.push(data);
            *last_end = end;
        } else {
            self.last_write = Some((self.requests.len(), end));
            self.requests.push(Request::Write { offset, data: vec![data] });
        }
    }

    /// Whether there is nothing to do.
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The requests so far, for a device that wraps another and wants to look.
    pub fn requests(&self) -> &[Request] {
        &self.requests
    }

    /// Takes the context apart for a device to carry out, or refuses all of it if any request is
    /// misaligned or out of range for `geometry`.
    pub fn into_requests(self, geometry: Geometry) -> Result<Vec<Request>> {
        for request in &self.requests {
            match request {
                Request::Read { offset, len } => geometry.check_request(*offset, *len as u64)?,
                Request::Write { offset, data } => {
                    let mut offset = *offset;
                    for buffer in data {
                        geometry.check_request(offset, buffer.len() as u64)?;
                        offset += buffer.len() as u64;
                    }
                }
            }
        }
        Ok(self.requests)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_joins_only_the_write_that_ends_where_it_starts() {
        let mut io = IoContext::new();
        let sector = Bytes::from(vec![1; 512]);
        io.write(512, sector.clone());
        io.read(8192, 512);
        io.write(1024, sector.clone());
        io.write(4096, Bytes::new());
        io.write(1536, sector.clone());
        io.write(0, sector.clone());
        io.write(2048, sector);
        let ranges: Vec<_> = io.requests().iter().map(Request::range).collect();
        assert_eq!(ranges, [512..2048, 8192..8704, 0..512, 2048..2560]);
    }
}
