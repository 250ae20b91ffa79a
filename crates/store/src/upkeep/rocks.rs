//! How a mount opens RocksDB, in a folder or in BlueFS.

use super::devices::Devices;
use super::recovery::matching_superblock;
use super::stamped_kv::Found;
use crate::kvstore::{self, RocksKv, RocksOptions};
use crate::{CommitMode, Label, Options, Result, txn};

pub(super) fn rocks_options(label: &Label, options: &Options) -> RocksOptions {
    let mut rocks = RocksOptions::default();
    rocks.wal = label.commit == CommitMode::KvLog;
    rocks.memory_bytes = options.cache_size / 4;
    rocks.accept_rollback = options.accept_mismatch;
    rocks
}

/// Opens the database for writing only once it is known to match the device and the journal, so that
/// a refusal changes nothing. It can look older because its MANIFEST is damaged, and RocksDB would
/// then delete the tables that it no longer knows of.
pub(super) fn check_then_open(
    (devices, options): (&Devices, &Options),
    open_read_only: impl FnOnce() -> kvstore::Result<RocksKv>,
    open: impl FnOnce() -> kvstore::Result<RocksKv>,
) -> Result<RocksKv> {
    let kv = open_read_only()?;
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
    Ok(open()?)
}
