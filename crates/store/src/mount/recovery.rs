//! The start of a mount: do the device and the database match, and what did a crash leave undone?

use std::ops::Range;
use std::sync::Arc;

use super::stamped_kv::{Found, StampedKv, Stamper};
use crate::device::Devices;
use crate::format::codec;
use crate::format::keys::{SUPER, SUPERBLOCK_KEY};
use crate::format::records::Superblock;
use crate::kvstore::KvStore;
use crate::mount_event::{MountEvent, MountEvents};
use crate::txn::{Engine, LogFactory};
use crate::{ErrorKind, Label, Options, Record, Result, allocator};

pub(crate) fn stored_superblock(kv: &dyn KvStore) -> Result<Option<Superblock>> {
    let row = kv.get(SUPER, SUPERBLOCK_KEY)?;
    Ok(row.map(|row| codec::decode(&row).ok_or(Record::Superblock)).transpose()?)
}

pub(crate) fn matching_superblock(kv: &dyn KvStore, label: &Label) -> Result<Superblock> {
    match stored_superblock(kv)? {
        Some(superblock) if superblock.uuid == label.uuid => Ok(superblock),
        other => {
            let database = other.map(|superblock| superblock.uuid);
            Err(ErrorKind::WrongDatabase { device: label.uuid.clone(), database }.into())
        }
    }
}

/// Recovers, and returns an engine that gives freed space to `release`. Fails, and changes nothing,
/// if the device and the database are of different ages.
pub(crate) fn recover(
    devices: &Devices,
    kv: &Arc<dyn KvStore>,
    commit_log: Option<LogFactory>,
    options: &Options,
    release: impl Fn(&[Range<u64>]) -> allocator::Result<()> + Send + Sync + 'static,
    events: &mut MountEvents,
) -> Result<(Engine, Stamper)> {
    let (device, label) = (devices.main(), devices.label());
    let (found, mut engine_options) =
        (Found::read(&**device, &**kv, label)?, options.engine.clone());
    // The journal may be the older one, or have moved on from an older key-value store.
    engine_options.accept_journal_gap |= options.accept_mismatch;
    match found.matching() {
        Err(error) if options.accept_mismatch => {
            events.add(match error.kind() {
                ErrorKind::Mismatch(mismatch) => MountEvent::Accepted(*mismatch),
                _ => MountEvent::Damaged(Record::Stamp),
            });
        }
        outcome => _ = outcome?,
    }
    if !found.copies_agree {
        devices.repair_stamp()?;
    }
    let opened = kv.stats();
    events.add_counted(MountEvent::DbReplayed, opened.replayed_batches);
    events.add_counted(MountEvent::DbDropped, opened.dropped_writes);
    let kv = Arc::new(StampedKv::new(device.clone(), kv.clone(), label, &found)?);
    kv.stamp_without_journal()?;

    let (device, commit) = devices.for_engine();
    let commit = commit_log.map(|log| log.in_space(commit.space())).unwrap_or(commit);
    // A read-only mount allocates nothing, so a freelist that is wrong cannot harm it.
    let read_only = options.read_only;
    let release = move |freed: &[_]| match release(freed) {
        Err(error) if !read_only => Err(error.into()),
        _ => Ok(()),
    };
    let engine = Engine::open(device, kv.clone(), commit, &engine_options, release)?;
    events.add_recovery(engine.recovery());
    Ok((engine, Stamper::spawn(kv, options)?))
}
