//! The changes that wait for the next commit.

use std::sync::Arc;

use crate::disks::Writes;
use crate::extent::Devices;
use crate::inode::Inode;

/// Numbers the batches of one mount in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BatchId(u64);

impl BatchId {
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Batch {
    /// Encoded operations, which the catalog already reflects.
    pub(crate) ops: Vec<u8>,
    /// Data that `ops` has checksums of, to be submitted with the record.
    pub(crate) writes: Writes,
    /// Devices with written data that `ops` has checksums of.
    pub(crate) flush_with: Devices,
    /// Devices with written data that `ops` claims without a checksum.
    pub(crate) flush_before: Devices,
    /// The files that `ops` removes, whose space must stay untouched until that is durable.
    pub(crate) removed: Vec<Arc<Inode>>,
    /// Whether `ops` gives up space of the main device.
    pub(crate) disowns: bool,
}
