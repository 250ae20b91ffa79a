//! Moves the journal and RocksDB onto a db device, to another, or back to the main device.
//!
//! 1. A second BlueFS is made, on the new db device and in free space of the main one. Its
//!    superblocks take the header's other slot. RocksDB's files are copied to it.
//! 2. The main device's first label is replaced, in one sector.
//! 3. The other labels are written, and the old db device is marked as unused.
//!
//! Before the second step the old store is whole, and after it the new one. The space of the other
//! is then free, since only a BlueFS's own log says what that holds. No object's data moves.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::db_folder::{free_space, take_from_the_end};
use super::rocks::mount_bluefs;
use crate::blockdev::FileDevice;
use crate::bluefs::BlueFs;
use crate::device::{Device, Devices, labels};
use crate::format::header::Slot;
use crate::format::label::{GRAIN, Role};
use crate::kvstore::{Batch, KvStore, Location, RocksKv};
use crate::mkfs::{bluefs_bytes, check_db_device, make_private, prepare_db_device};
use crate::parts::OpenFreelist;
use crate::ranges::{intersection, total_len, without};
use crate::{DbDevice, ErrorKind, Label, Options, Result, merge_router};

/// A journal that returns to the main device may get shorter to fit a free run, but not below this.
const MIN_SHORTENED_JOURNAL: u64 = 1 << 20;

pub(crate) struct NewDevice {
    pub(crate) device: Device,
    /// For the label.
    pub(crate) path: PathBuf,
    /// The device again if it has a path.
    pub(crate) file: Option<Arc<FileDevice>>,
}

/// The store must have been unmounted cleanly, so that its journal is empty. Without `new`, it
/// has no db device afterwards. They get no space from `end` on.
pub(crate) fn change(
    old: &Devices,
    new: Option<NewDevice>,
    end: u64,
    open_freelist: OpenFreelist,
    options: &Options,
    force: bool,
) -> Result<()> {
    let (main, unit) = (old.main(), old.label().allocation_unit);
    let file = new.as_ref().and_then(|new| new.file.clone());
    let (device, db_device) = new
        .map(|NewDevice { device, path, .. }| {
            let size = device.geometry().size / unit * unit;
            (device, DbDevice { path, size })
        })
        .unzip();
    let slot = if old.label().slot == Slot::First { Slot::Second } else { Slot::First };
    let mut label = Label { db_device, slot, moved_journal: None, ..old.label().clone() };
    device.iter().try_for_each(|device| check_db_device(&**device, &label, force))?;

    let old_fs = mount_bluefs(old, options)?;
    let location = Location::BlueFs(old_fs.clone());
    let kv = RocksKv::open_read_only(location.clone(), merge_router(), &Default::default())?;
    let freelist = open_freelist(&kv)?;
    let mut free = unused_space(&old_fs, old.label(), free_space(&*freelist, &kv, old.label())?);
    drop(kv);
    free.iter_mut().for_each(|run| *run = intersection(run, &(0..end)));
    free.retain(|run| !run.is_empty());
    let journal_stays = device.is_none() && old.db().is_none() && old.label().journal().end <= end;
    if journal_stays {
        label.moved_journal = old.label().moved_journal;
    } else if device.is_none() && label.journal_size > 0 {
        let journal = place_journal(&free, &label)?;
        (label.moved_journal, label.journal_size) =
            (Some(journal.start), journal.end - journal.start);
        free =
            free.into_iter().flat_map(|run| without(run, std::slice::from_ref(&journal))).collect();
    }
    let wanted = needed_on_main(&old_fs, &label);
    let space = take_from_the_end(&free, wanted)
        .map_err(|_| ErrorKind::NoSpace { wanted, free: total_len(&free) })?;

    main.preallocate(&space)?;
    file.iter().for_each(|file| make_private(file));
    device.iter().try_for_each(|device| prepare_db_device(&**device, &label, false))?;
    if label.moved_journal.is_some() && !journal_stays {
        labels::write_zeros(&**main, label.journal())?;
    }
    let new = Devices::new(label.clone(), main.clone(), device);
    let fs = BlueFs::mkfs(new.volume(), &space)?;
    RocksKv::copy(location, Location::BlueFs(fs.clone()))?;
    if label.data().start < old.label().data().start {
        // Where the journal was.
        let mut batch = Batch::new();
        freelist.release(label.data().start..old.label().data().start, &mut batch)?;
        RocksKv::open(Location::BlueFs(fs.clone()), merge_router(), &Default::default())?
            .submit_sync(&batch)?;
    }
    fs.close()?;

    // Alone, or a spare copy could outlive a change that never took place.
    labels::write_sector(&**main, &label.header.labels[..1], &label.encode(Role::Main))?;
    new.write_labels()?;
    // It may have been replaced because it is failing.
    if let Some(Err(error)) = old.db().map(|db| labels::write(&**db, old.label(), Role::UnusedDb)) {
        tracing::warn!(%error, "cannot mark the old db device as unused");
    }
    Ok(())
}

/// What is neither data, nor BlueFS's, nor the journal's.
fn unused_space(fs: &BlueFs, label: &Label, free: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let mut taken = fs.with_owned(<[_]>::to_vec);
    taken.extend(label.moved_journal.map(|_| label.journal()));
    taken.sort_by_key(|extent| extent.start);
    free.into_iter().flat_map(|run| without(run, &taken)).collect()
}

/// At the start of the longest run, and no longer than mkfs would make it by default.
fn place_journal(free: &[Range<u64>], label: &Label) -> Result<Range<u64>> {
    let wanted = label.journal_size.min((label.size / 16 / GRAIN * GRAIN).max(GRAIN));
    let run = free.iter().max_by_key(|run| run.end - run.start).cloned().unwrap_or_default();
    match wanted.min((run.end - run.start) / GRAIN * GRAIN) {
        len if len >= wanted.min(MIN_SHORTENED_JOURNAL) => Ok(run.start..run.start + len),
        free => Err(ErrorKind::NoSpace { wanted, free }.into()),
    }
}

/// The part of the files and of their reserve that the db device cannot hold.
fn needed_on_main(old: &BlueFs, new: &Label) -> u64 {
    let usage = old.usage();
    let area = new.db_device.as_ref().map_or(0, |db| db.size - new.journal().end);
    // BlueFS's log takes up to an eighth.
    let needed = bluefs_bytes(usage.files + usage.unprotected / 4).saturating_sub(area / 8 * 7);
    needed.next_multiple_of(new.allocation_unit)
}
