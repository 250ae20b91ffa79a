//! Opens RocksDB for a mount.

use std::path::Path;
use std::sync::Arc;

use super::recovery::matching_superblock;
use super::stamped_kv::Found;
use crate::bluefs::BlueFs;
use crate::device::Devices;
use crate::kvstore::{self, KvStore, Location, RocksKv, RocksOptions};
use crate::space::{Embedded, EmbeddedKv, reserve_for};
use crate::{CommitMode, DbLayout, ErrorKind, Options, Parts, Result, merge_router, txn};

impl EmbeddedKv for RocksKv {
    fn flush(&self) -> kvstore::Result<()> {
        self.flush()
    }

    fn start_compactions(&self) -> kvstore::Result<()> {
        self.start_compactions()
    }
}

pub(super) fn mount_bluefs(devices: &Devices, options: &Options) -> Result<BlueFs> {
    if devices.label().db == DbLayout::External {
        return Err(ErrorKind::DatabaseElsewhere.into());
    }
    devices.check_db_device(options)?;
    Ok(BlueFs::mount(devices.volume())?)
}

pub(super) fn open_on_devices(devices: &Devices, options: &Options) -> Result<Embedded> {
    let fs = mount_bluefs(devices, options)?;
    let kv = Arc::new(open(Location::BlueFs(fs.clone()), devices, options)?);
    Ok(Embedded { fs, kv })
}

/// Opens the database for writing only once it is known to match the device and the journal, so that
/// a refusal changes nothing. It can look older because its MANIFEST is damaged, and RocksDB would
/// then delete the tables that it no longer knows of.
pub(super) fn open(location: Location, devices: &Devices, options: &Options) -> Result<RocksKv> {
    let mut rocks = RocksOptions::default();
    rocks.wal = devices.label().commit == CommitMode::KvLog;
    rocks.memory_bytes = options.cache_size / 4;
    rocks.accept_rollback = options.accept_mismatch;
    rocks.tuning = options.rocksdb_options.clone();
    // Until the mount knows what is free, BlueFS has only its reserve.
    rocks.hold_compactions = true;

    let kv = RocksKv::open_read_only(location.clone(), merge_router(), &rocks)?;
    matching_superblock(&kv, devices.label())?;
    if !options.accept_mismatch {
        Found::read(&**devices.main(), &kv, devices.label())?.matching()?;
    }
    if options.read_only {
        return Ok(kv);
    }
    if !options.accept_mismatch && !options.engine.accept_journal_gap {
        let (device, commit) = devices.for_engine();
        txn::check_journal(&*device, &kv, &commit)?;
    }
    drop(kv);
    if let Location::BlueFs(fs) = &location {
        // Now, since RocksDB's handles would keep the old files. What is left waits for the next mount.
        RocksKv::rewrite_files(fs, reserve_for(fs.usage().files) / 2)?;
    }
    Ok(RocksKv::open(location, merge_router(), &rocks)?)
}

/// Copies the database to a plain folder. The store must have been unmounted cleanly, so that
/// RocksDB has all that the journal had.
pub(crate) fn export(parts: Parts, folder: &Path, options: &Options) -> Result<()> {
    let devices = Devices::new(crate::Label::read(&*parts.device)?, parts.device, parts.db_device);
    RocksKv::copy(Location::BlueFs(mount_bluefs(&devices, options)?), folder)?;
    // Only this crate's operator can read a row that is still a list of merges.
    Ok(RocksKv::open(folder, merge_router(), &RocksOptions::default())?.compact()?)
}
