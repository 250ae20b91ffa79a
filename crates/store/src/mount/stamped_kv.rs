//! Keeps the [stamps](crate::format::stamp) of the device and of the key-value store in step.
//!
//! The two cannot be written atomically, so a new stamp takes three steps, each durable before the
//! next begins:
//!
//! 1. The device *offers* it. From now on it matches the old stamp or the new.
//! 2. The key-value store takes it.
//! 3. The device *confirms* it. From now on it no longer matches the old.
//!
//! A crash at any point leaves a pair that matches.

use bluestore_sync::atomic::{AtomicBool, Ordering};
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bluestore_sync::Mutex;

use super::periodic::Periodic;
use crate::blockdev::BlockDevice;
use crate::device::labels::write_sector;
use crate::device::{Devices, twins};
use crate::format::codec;
use crate::format::keys::{STAMP_KEY, SUPER};
use crate::format::stamp::{MountId, Stamp, StampRange};
use crate::kvstore::{self, Batch, KvStats, KvStore, MergeRouter, Prefix, Rows};
use crate::{CommitMode, Error, ErrorKind, Label, Options, Record, Result};

/// The stamps that a mount finds. Each is `None` if it is damaged.
pub(crate) struct Found {
    device: Option<StampRange>,
    row: Option<Stamp>,
    /// The device's two.
    pub(super) copies_agree: bool,
}

impl Found {
    pub(crate) fn read(device: &dyn BlockDevice, kv: &dyn KvStore, label: &Label) -> Result<Self> {
        let row =
            kv.get(SUPER, STAMP_KEY)?.map_or(Some(Stamp::default()), |row| codec::decode(&row));
        let twins::Found { sector, copies_agree } = twins::read(device, &label.stamps())?;
        let device = StampRange::decode(&sector).ok();
        Ok(Self { device, row: row.filter(|row| row.is_sound()), copies_agree })
    }

    /// The key-value store's stamp, if the device matches it.
    pub(crate) fn matching(&self) -> Result<Stamp> {
        let (device, row) = self.device.zip(self.row).ok_or(Record::Stamp)?;
        device.check(row)?;
        Ok(row)
    }
}

/// A key-value store that notes when it has changed since its stamp.
pub(crate) struct StampedKv {
    kv: Arc<dyn KvStore>,
    device: Arc<dyn BlockDevice>,
    /// Of the sector's copies on the device.
    addresses: [u64; 2],
    commit: CommitMode,
    /// Locked while a stamp is being written.
    range: Mutex<StampRange>,
    changed: AtomicBool,
    /// A failed stamp fails every later write, and so poisons the engine like one of its own.
    failure: OnceLock<Error>,
}

impl StampedKv {
    /// Takes the two for a pair, whether or not they match.
    pub(super) fn new(
        device: Arc<dyn BlockDevice>,
        kv: Arc<dyn KvStore>,
        label: &Label,
        found: &Found,
    ) -> Result<Self> {
        let (old, row) = (found.device.unwrap_or_default(), found.row.unwrap_or_default());
        let newest = old.offered.generation.max(row.generation);
        let mount = MountId(uuid::Uuid::new_v4().as_u64_pair().1);
        let mut range = StampRange { offered: Stamp { generation: newest, mount }, ..old };
        // A row that does not match must go on not matching, until recovery has got past that.
        if found.matching().is_ok() && row != old.confirmed {
            // A killed process may have left it unsynced.
            kv.sync()?;
            range.confirmed = row;
        }
        let (range, changed, failure) = (Mutex::new(range), true.into(), OnceLock::new());
        Ok(Self {
            kv,
            device,
            addresses: label.header.stamps(),
            commit: label.commit,
            range,
            changed,
            failure,
        })
    }

    /// Takes a new stamp through all three steps, unless nothing has changed since the last.
    ///
    /// With a journal this does nothing. A sync is costly there, and the engine's own do the same.
    pub(super) fn stamp_without_journal(&self) -> Result<()> {
        match self.commit {
            CommitMode::KvLog => self.if_changed(|range| self.advance(range)),
            CommitMode::Journal => Ok(()),
        }
    }

    /// As much of a new stamp as is cheap. With a journal, the offer is enough: replay brings any
    /// key-value store since the last sync up to date.
    pub(super) fn refresh(&self) -> Result<()> {
        match self.commit {
            CommitMode::KvLog => self.stamp_without_journal(),
            CommitMode::Journal => self.if_changed(|range| self.offer(range)),
        }
    }

    fn if_changed(&self, steps: impl FnOnce(&mut StampRange) -> Result<()>) -> Result<()> {
        if self.changed.load(Ordering::SeqCst) { self.run(steps) } else { Ok(()) }
    }

    fn run(&self, steps: impl FnOnce(&mut StampRange) -> Result<()>) -> Result<()> {
        let mut range = self.range.lock();
        self.check()?;
        self.changed.store(false, Ordering::SeqCst);
        steps(&mut range).map_err(|error| self.failure.get_or_init(|| error).clone())
    }

    fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    fn advance(&self, range: &mut StampRange) -> Result<()> {
        self.offer(range)?;
        self.kv.sync()?;
        range.confirmed = range.offered;
        write_sector(&*self.device, &self.addresses, &range.encode())
    }

    fn offer(&self, range: &mut StampRange) -> Result<()> {
        range.offered.generation += 1;
        write_sector(&*self.device, &self.addresses, &range.encode())?;
        let mut batch = Batch::new();
        batch.set(SUPER, STAMP_KEY, &codec::encode(&range.offered));
        Ok(self.kv.submit(&batch)?)
    }

    fn change(&self, write: impl FnOnce() -> kvstore::Result<()>) -> kvstore::Result<()> {
        self.check().map_err(as_kv_error)?;
        write()?;
        self.changed.store(true, Ordering::SeqCst);
        Ok(())
    }
}

impl KvStore for StampedKv {
    fn router(&self) -> &MergeRouter {
        self.kv.router()
    }

    fn get(&self, prefix: Prefix, key: &[u8]) -> kvstore::Result<Option<Vec<u8>>> {
        self.kv.get(prefix, key)
    }

    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        self.kv.scan(prefix, first, end)
    }

    fn submit(&self, batch: &Batch) -> kvstore::Result<()> {
        self.change(|| self.kv.submit(batch))
    }

    fn sync(&self) -> kvstore::Result<()> {
        match self.commit {
            CommitMode::KvLog => self.check().map_err(as_kv_error).and_then(|()| self.kv.sync()),
            // The journal is reused after a sync, so no older key-value store can catch up.
            CommitMode::Journal => self.run(|range| self.advance(range)).map_err(as_kv_error),
        }
    }

    fn submit_sync(&self, batch: &Batch) -> kvstore::Result<()> {
        match self.commit {
            CommitMode::KvLog => self.change(|| self.kv.submit_sync(batch)),
            CommitMode::Journal => self.submit(batch).and_then(|()| self.sync()),
        }
    }

    fn compact(&self) -> kvstore::Result<()> {
        self.kv.compact()
    }

    fn stats(&self) -> KvStats {
        self.kv.stats()
    }
}

fn as_kv_error(error: Error) -> kvstore::Error {
    if let ErrorKind::Kv(error) = error.kind() {
        return error.clone();
    }
    let kind = if error.is_no_space() { io::ErrorKind::StorageFull } else { io::ErrorKind::Other };
    io::Error::new(kind, format!("cannot write its stamp to the device: {error}")).into()
}

/// After a crash, a device and a database that are closer in age than this may pass for a pair. A longer `max_delay`
/// puts this off, like all background work.
const INTERVAL: Duration = Duration::from_secs(1);

/// Stamps a store every second while it changes. Dropped after the engine, its last stamp covers the engine's last changes.
pub(crate) struct Stamper {
    kv: Arc<StampedKv>,
    _thread: Periodic,
}

impl Stamper {
    pub(super) fn spawn(kv: Arc<StampedKv>, options: &Options) -> Result<Self> {
        let (same, interval) = (kv.clone(), INTERVAL.max(options.engine.max_delay));
        // The next write reports a failure.
        let thread = Periodic::spawn("stamper", interval, move || drop(same.refresh()))?;
        Ok(Self { kv, _thread: thread })
    }

    /// Restores a damaged copy of the device's stamp.
    pub(crate) fn repair(&self, devices: &Devices) -> Result<()> {
        let _no_stamp_is_written = self.kv.range.lock();
        devices.repair_stamp()
    }

    pub(crate) fn finish(self) -> Result<()> {
        self.kv.stamp_without_journal()
    }
}

impl Drop for Stamper {
    fn drop(&mut self) {
        // Without the last stamp, the store looks as it does after a crash.
        drop(self.kv.stamp_without_journal());
    }
}
