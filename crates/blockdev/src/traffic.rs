//! The counts of a device's work, in all and by purpose.

use crate::{Purpose, Request};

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
    /// Flushes, not counting those that the device skipped because there was nothing to flush.
    pub flushes: u64,
    /// Extents discarded, after joining neighbours.
    pub discards: u64,
}

impl DeviceStats {
    fn combine(self, other: Self, op: fn(u64, u64) -> u64) -> Self {
        Self {
            reads: op(self.reads, other.reads),
            writes: op(self.writes, other.writes),
            bytes_read: op(self.bytes_read, other.bytes_read),
            bytes_written: op(self.bytes_written, other.bytes_written),
            flushes: op(self.flushes, other.flushes),
            discards: op(self.discards, other.discards),
        }
    }
}

/// [`DeviceStats`] for each [`Purpose`]. Every request and every flush counts under exactly one.
///
/// A flush makes all writes durable, and counts for whoever asked for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic([DeviceStats; Purpose::ALL.len()]);

impl Traffic {
    /// The counts of one purpose.
    pub fn of(&self, purpose: Purpose) -> DeviceStats {
        self.0[purpose.index()]
    }

    /// The counts of each purpose, in order.
    pub fn iter(&self) -> impl Iterator<Item = (Purpose, DeviceStats)> + use<> {
        Purpose::ALL.iter().copied().zip(self.0)
    }

    /// The sum over all purposes.
    pub fn total(&self) -> DeviceStats {
        let add = |sum: DeviceStats, part| sum.combine(part, u64::saturating_add);
        self.0.into_iter().fold(DeviceStats::default(), add)
    }

    /// What has been added since the same device's counts were `earlier`.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self(std::array::from_fn(|nth| self.0[nth].combine(earlier.0[nth], u64::saturating_sub)))
    }

    pub(crate) fn count(&mut self, requests: &[Request]) {
        for request in requests {
            let stats = &mut self.0[request.tag().purpose.index()];
            let (count, bytes) = match request {
                Request::Read { .. } => (&mut stats.reads, &mut stats.bytes_read),
                Request::Write { .. } => (&mut stats.writes, &mut stats.bytes_written),
            };
            let range = request.range();
            *count += 1;
            *bytes = bytes.saturating_add(range.end - range.start);
        }
    }

    pub(crate) fn count_flush(&mut self, purpose: Purpose) {
        self.0[purpose.index()].flushes += 1;
    }

    pub(crate) fn count_discards(&mut self, extents: usize) {
        self.0[Purpose::Other.index()].discards += extents as u64;
    }
}
