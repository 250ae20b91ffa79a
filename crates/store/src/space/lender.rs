//! Where BlueFS gets its space: from the pool that objects use too.
//!
//! The freelist goes on calling that space free, since it lives in RocksDB, which lives in BlueFS.
//! BlueFS's own log says what it holds.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::pool::Pool;
use super::sparse::room_to_grow;
use crate::blockdev::{BlockDevice, FileDevice, Purpose};
use crate::bluefs::SpaceSource;
use crate::format::layout::Layout;

pub(super) struct Lender {
    pool: Pool,
    device: Arc<dyn BlockDevice>,
    /// The device again if it is a file.
    file: Option<Arc<FileDevice>>,
    unit: u64,
    data_start: u64,
    lending: AtomicBool,
}

impl Lender {
    /// It lends nothing until it is told to.
    pub(super) fn new(
        pool: Pool,
        device: Arc<dyn BlockDevice>,
        file: Option<Arc<FileDevice>>,
        layout: &Layout,
    ) -> Self {
        Self {
            pool,
            device,
            file,
            unit: layout.unit,
            data_start: layout.data.start,
            lending: false.into(),
        }
    }

    pub(super) fn set_lending(&self, lending: bool) {
        self.lending.store(lending, Ordering::SeqCst);
    }

    fn take_exactly(&self, len: u64) -> Option<Vec<Range<u64>>> {
        let extents = self.pool.take_apart(len, Purpose::BlueFsReserve.into()).ok()?;
        // The allocator may be an experiment, and must not have us write over the journal.
        if extents.iter().any(|extent| extent.start < self.data_start) {
            return None;
        }
        // A mount needs BlueFS's space even if the filesystem under a sparse file has filled.
        if self.device.preallocate(&extents).is_err() {
            self.give(&extents);
            return None;
        }
        Some(extents)
    }
}

impl SpaceSource for Lender {
    fn take(&self, len: u64) -> Vec<Range<u64>> {
        let most = len.min(self.available()) / self.unit;
        let units = std::iter::successors(Some(most), |units| Some(units / 2));
        let mut units = units.take_while(|&units| units > 0);
        units.find_map(|units| self.take_exactly(units * self.unit)).unwrap_or_default()
    }

    fn available(&self) -> u64 {
        let underneath = self.file.as_deref().map_or(u64::MAX, room_to_grow);
        if self.lending.load(Ordering::SeqCst) { self.pool.free_bytes().min(underneath) } else { 0 }
    }

    fn give(&self, extents: &[Range<u64>]) {
        if let Err(error) = self.pool.give(extents) {
            tracing::error!(%error, "the allocator refused BlueFS's space; it is lost until the next mount");
        }
    }
}
