//! Counts of a device's work.

use crate::Request;

/// What a device has been asked to do since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceStats {
    /// Read requests.
    pub reads: u64,
    /// Write requests. Writes that joined into one vectored request count once.
    pub writes: u64,
    /// Bytes in the read requests.
    pub bytes_read: u64,
    /// Bytes in the write requests.
    pub bytes_written: u64,
    /// Flushes, not counting those skipped because there was nothing to flush.
    pub flushes: u64,
    /// Extents discarded, after joining neighbours.
    pub discards: u64,
}

impl DeviceStats {
    pub(crate) fn count(&mut self, requests: &[Request]) {
        for request in requests {
            let (count, bytes) = match request {
                Request::Read { .. } => (&mut self.reads, &mut self.bytes_read),
                Request::Write { .. } => (&mut self.writes, &mut self.bytes_written),
            };
            let range = request.range();
            *count += 1;
            *bytes += range.end - range.start;
        }
    }
}
