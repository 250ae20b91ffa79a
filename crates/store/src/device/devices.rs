//! A store's one or two devices, and the label that they share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::joined::{Joined, SECOND};
use super::{labels, twins};
use crate::blockdev::BlockDevice;
#[cfg(feature = "rocksdb")]
use crate::bluefs::Volume;
use crate::format::label::Role;
use crate::{CommitMode, Label, Result, txn};

pub(crate) type Device = Arc<dyn BlockDevice>;

pub(crate) struct Devices {
    label: Label,
    main: Device,
    db: Option<Device>,
    repaired_blocks: AtomicU64,
}

impl Devices {
    pub(crate) fn new(label: Label, main: Device, db: Option<Device>) -> Self {
        Self { label, main, db, repaired_blocks: 0.into() }
    }

    pub(crate) fn label(&self) -> &Label {
        &self.label
    }

    pub(crate) fn main(&self) -> &Device {
        &self.main
    }

    /// The device as the engine sees it, and where on that it commits.
    pub(crate) fn for_engine(&self) -> (Device, txn::CommitMode) {
        let (ring, mark) = (self.label.journal(), self.label.header.journal_mark());
        let journal = |base: u64| txn::CommitMode::Journal {
            ring: base + ring.start..base + ring.end,
            mark: base + mark,
        };
        match (self.label.commit, self.db.clone()) {
            (CommitMode::KvLog, _) => (self.main.clone(), txn::CommitMode::KvLog),
            (CommitMode::Journal, None) => (self.main.clone(), journal(0)),
            (CommitMode::Journal, Some(db)) => {
                (Arc::new(Joined::new(self.main.clone(), db)), journal(SECOND))
            }
        }
    }

    fn each(&self) -> impl Iterator<Item = (&dyn BlockDevice, Role)> {
        [(&*self.main, Role::Main)].into_iter().chain(self.db.as_deref().map(|db| (db, Role::Db)))
    }

    /// The copies of the label that are lost or wrong, for a store whose data ends at `data_end`.
    pub(crate) fn bad_labels(&self, data_end: u64) -> Result<Vec<(Role, u64)>> {
        let mut bad = Vec::new();
        for (device, role) in self.each() {
            let addresses = labels::bad_copies(device, &self.label, role, data_end)?;
            bad.extend(addresses.into_iter().map(|address| (role, address)));
        }
        Ok(bad)
    }

    /// Restores each damaged copy of the label and of the owner from another.
    pub(crate) fn repair_headers(&self) -> Result<()> {
        self.each().try_for_each(|(device, role)| {
            self.count_repairs(labels::repair(device, &self.label, role)?);
            twins::repair(device, &self.label.header.owners()).map(|it| self.count_repairs(it))
        })
    }

    /// The same for the stamp, which nobody may write meanwhile.
    pub(crate) fn repair_stamp(&self) -> Result<()> {
        twins::repair(&*self.main, &self.label.stamps()).map(|it| self.count_repairs(it))
    }

    fn count_repairs(&self, blocks: u64) {
        if blocks > 0 {
            tracing::warn!(
                blocks,
                "restored damaged blocks of a device's header from their copies"
            );
            self.repaired_blocks.fetch_add(blocks, Ordering::Relaxed);
        }
    }

    pub(crate) fn repaired_blocks(&self) -> u64 {
        self.repaired_blocks.load(Ordering::Relaxed)
    }

    pub(crate) fn write_labels(&self) -> Result<()> {
        self.each().try_for_each(|(device, role)| labels::write(device, &self.label, role))
    }

    /// Replaces the label with one that has the same header. The copy that counts comes last, so
    /// whoever still finds the old label after a crash does this again.
    pub(crate) fn relabel(&mut self, label: Label) -> Result<()> {
        self.db.iter().try_for_each(|db| labels::write(&**db, &label, Role::Db))?;
        let (first, spares) = label.header.labels.split_at(1);
        for addresses in [spares, first] {
            labels::write_sector(&*self.main, addresses, &label.encode(Role::Main))?;
        }
        self.label = label;
        Ok(())
    }

    /// Makes the label say that all of the db device may be used, if that has grown.
    pub(crate) fn cover_db_device(&mut self) -> Result<()> {
        let (mut label, unit) = (self.label.clone(), self.label.allocation_unit);
        if let Some((device, db)) = self.db.as_ref().zip(label.db_device.as_mut()) {
            db.size = db.size.max(device.geometry().size / unit * unit);
        }
        if label == self.label { Ok(()) } else { self.relabel(label) }
    }

    /// Makes the label say that the main device may be used up to `size`, if it says less.
    pub(crate) fn cover(&mut self, size: u64) -> Result<()> {
        if size < self.label.size {
            return Ok(());
        }
        labels::require_size(&*self.main, size)?;
        self.label.size = size;
        self.write_labels()
    }
}

/// For RocksDB on the devices.
#[cfg(feature = "rocksdb")]
impl Devices {
    pub(crate) fn db(&self) -> Option<&Device> {
        self.db.as_ref()
    }

    /// Fails unless the db device is the one that the label names, and finishes its mkfs.
    pub(crate) fn check_db_device(&self, options: &crate::Options) -> Result<()> {
        use crate::{DbDeviceProblem, Error, ErrorKind};

        let Some(expected) = &self.label.db_device else { return Ok(()) };
        let path = options.db_device.as_ref().unwrap_or(&expected.path);
        let bad = |problem| Error::bad_db_device(path, problem);
        let device = self.db.as_deref().ok_or_else(|| bad(DbDeviceProblem::Missing))?;
        let (found, role) = labels::read(device).map_err(|error| match error.kind() {
            ErrorKind::Device(_) => error,
            _ => bad(DbDeviceProblem::NoLabel),
        })?;
        if found.uuid != self.label.uuid || role == Role::Main {
            return Err(bad(DbDeviceProblem::Another { store: found.uuid }));
        }
        if device.geometry().size < expected.size {
            return Err(bad(DbDeviceProblem::TooSmall));
        }
        if role == Role::UnusedDb { labels::write(device, &self.label, Role::Db) } else { Ok(()) }
    }

    /// Where BlueFS is.
    pub(crate) fn volume(&self) -> Volume {
        let Self { label, main, db, .. } = self;
        let (uuid, unit) = (label.uuid_bytes(), label.allocation_unit);
        let [superblocks, spare] = label.header.superblocks(label.slot);
        let volume = Volume::new(main.clone(), superblocks, uuid, unit).with_spare(spare);
        match db.clone().zip(label.db_device.as_ref()) {
            Some((device, db)) => volume.with_fast(device, label.journal().end..db.size),
            None => volume,
        }
    }
}
