//! Upgrades a store of format 1 or 2 that keeps RocksDB in the folder `db`. Any other old store
//! needs only a new label, since every old row is valid today.
//!
//! 1. The store is recovered as it is, so that its freelist is true and its journal is empty.
//! 2. BlueFS is made in free space, and RocksDB's files are copied to it.
//! 3. The first label is replaced, in one sector.
//! 4. The label's other copies are written, and `db` is removed.
//!
//! Before the third step the old store is whole, and after it the new one. The next mount does
//! whatever is left. No object's data moves: a store keeps its header unless its journal can give up
//! the room for a longer one.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use uuid::Uuid;

use super::recovery::{recover, stored_superblock};
use super::rocks;
use crate::blockdev::{BlockDevice, FileDevice};
use crate::bluefs::{BlueFs, Redundancy};
use crate::device::files::has_own_file;
use crate::device::folder::{DB_FOLDER, exists, remove, remove_whole, sync_folder};
use crate::device::{Devices, labels};
use crate::format::header::Header;
use crate::format::label::{GRAIN, Role};
use crate::freelist::{BitmapFreelist, Freelist};
use crate::kvstore::{Batch, KvStore, Location, Prefix, RocksKv};
use crate::mkfs::bluefs_bytes;
use crate::mount_event::{MountEvent, MountEvents};
use crate::ranges::{intersection, push_joined};
use crate::space::is_sparse;
use crate::{
    DbLayout, Error, ErrorKind, FORMAT_VERSION, Label, Options, Parts, Result, merge_router,
};

/// A journal that keeps at least this much gives the long header its room.
const MIN_SHORTENED_JOURNAL: u64 = 1 << 20;

/// Gives a store's own file the room for the upgrade, so that its objects lose none.
pub(crate) fn grow_file(store: &Path, file: &mut FileDevice, label: &Label) -> Result<()> {
    let db = store.join(DB_FOLDER);
    if label.db == DbLayout::External && has_own_file(store) && RocksKv::exists(&db) {
        // Recovery may move a journal's worth of rows into the database.
        let added = label.size..label.size + space_for(&db, label)? + label.journal_size;
        let was_sparse = is_sparse(file, label.sparse);
        file.grow(added.end)?;
        if !was_sparse {
            file.preallocate(&[added])?;
        }
    }
    Ok(())
}

/// Returns the database in the folder, if a read-only mount must use that. Otherwise the store has
/// its database on its devices afterwards.
pub(super) fn open_or_upgrade(
    parts: &Parts,
    devices: &mut Devices,
    options: &Options,
    events: &mut MountEvents,
) -> Result<Option<Arc<dyn KvStore>>> {
    let Some(files) = parts.files.as_ref().filter(|it| it.path.is_dir()) else { return Ok(None) };
    let (folder, is_in_folder) = (&files.path, devices.label().db == DbLayout::External);
    if options.read_only {
        let open =
            || Ok(Arc::new(rocks::open(folder.join(DB_FOLDER).into(), devices, options)?) as _);
        return is_in_folder.then(open).transpose();
    }
    if is_in_folder {
        let sparse = is_sparse(&files.main, devices.label().sparse);
        *devices = move_onto_device(folder, parts, (devices, sparse), options, events)?;
    }
    finish(folder, devices).map(|()| None)
}

/// The first three steps.
fn move_onto_device(
    folder: &Path,
    parts: &Parts,
    (devices, sparse): (&mut Devices, bool),
    options: &Options,
    events: &mut MountEvents,
) -> Result<Devices> {
    let db = folder.join(DB_FOLDER);
    if db.is_symlink() {
        // It may lead to the database of the store that this one is a copy of.
        let expected =
            "a folder, to upgrade the store: replace the link by a copy of what it leads to";
        return Err(Error::bad_value("db", db.display(), expected));
    }
    let kv: Arc<dyn KvStore> = Arc::new(rocks::open(db.clone().into(), devices, options)?);
    if options.accept_mismatch {
        devices.cover((parts.open_freelist)(&*kv)?.size())?;
    }
    let (engine, stamper) = recover(devices, &kv, None, options, |_| Ok(()), events)?;
    engine.close()?;
    stamper.finish()?;
    let (device, old) = (devices.main(), devices.label());
    let new = upgraded(old, device.geometry().size, sparse);
    let mut freelist = (parts.open_freelist)(&*kv)?;
    let mut free = free_space(&*freelist, &*kv, old)?;
    push_joined(&mut free, freelist.size()..new.size);
    drop(kv);

    let space = take_from_the_end(&free, space_for(&db, old)?)?;
    device.preallocate(&space)?;
    if new.header != old.header {
        labels::write_zeros(&**device, old.header.end..new.header.end)?;
        let stamp = labels::read_sector(&**device, old.header.stamps()[0])?;
        labels::write_sector(&**device, &new.header.stamps(), &stamp)?;
    }
    let upgraded = Devices::new(new.clone(), device.clone(), None);
    let fs = BlueFs::mkfs(upgraded.volume(), &space)?;
    RocksKv::copy(&db, Location::BlueFs(fs.clone()))?;
    let mut batch = Batch::new();
    if new.size > freelist.size() {
        freelist.expand(new.size, &mut batch)?;
    }
    RocksKv::open(Location::BlueFs(fs.clone()), merge_router(), &Default::default())?
        .submit_sync(&batch)?;
    fs.close()?;

    let marker = marker(folder, old);
    File::create(&marker).map_err(Error::io(&marker)).and_then(|_| sync_folder(folder))?;
    // Alone, or a spare copy could outlive an upgrade that never took place.
    labels::write_sector(&**device, &new.header.labels[..1], &new.encode(Role::Main))?;
    events.add(MountEvent::MovedDatabase);
    if old.format < FORMAT_VERSION {
        events.add(MountEvent::Upgraded(old.format));
    }
    Ok(upgraded)
}

/// The last step. Without the marker, a `db` is somebody's own, or a backup.
fn finish(folder: &Path, devices: &Devices) -> Result<()> {
    let marker = marker(folder, devices.label());
    if exists(&marker) {
        devices.write_labels()?;
        remove_whole(folder, DB_FOLDER, Uuid::from_bytes(devices.label().uuid_bytes()))?;
        remove(&marker)?;
    }
    Ok(())
}

fn marker(folder: &Path, label: &Label) -> PathBuf {
    folder.join(format!("upgrading-{}", label.uuid))
}

/// It takes all of the device, and its data area starts where the old one did.
fn upgraded(old: &Label, device_size: u64, sparse: bool) -> Label {
    let size = device_size / old.allocation_unit * old.allocation_unit;
    let new = Label { format: FORMAT_VERSION, db: DbLayout::Device, size, sparse, ..old.clone() };
    match [Header::LONG, Header::SHORT].map(|it| old.journal().end.checked_sub(it.end)) {
        [Some(journal_size @ MIN_SHORTENED_JOURNAL..), _] => {
            Label { header: Header::LONG, journal_size, ..new }
        }
        [_, Some(journal_size @ GRAIN..)] if old.header == Header::FORMAT_1 => {
            Label { header: Header::SHORT, journal_size, ..new }
        }
        _ => new,
    }
}

/// None, unless space adds up: what a wrong freelist calls free may hold data.
pub(super) fn free_space(
    freelist: &dyn Freelist,
    kv: &dyn KvStore,
    label: &Label,
) -> Result<Vec<Range<u64>>> {
    let data = label.data().start..freelist.size();
    let free = freelist.free_extents(kv).map(|extent| extent.map(|it| intersection(&it, &data)));
    let free: Vec<_> = free.collect::<Result<_, _>>().unwrap_or_default();
    Ok(if crate::space::adds_up(kv, &data, crate::ranges::total_len(&free))? {
        free
    } else {
        Vec::new()
    })
}

fn space_for(db: &Path, label: &Label) -> Result<u64> {
    let size = |entry: std::io::Result<fs::DirEntry>| Some(entry.ok()?.metadata().ok()?.len());
    let sizes = fs::read_dir(db).map_err(Error::io(db))?.filter_map(size);
    let stored = |size| Redundancy::Parity.space_for(size, label.allocation_unit);
    Ok(bluefs_bytes(sizes.map(stored).sum()))
}

/// From the end, since that is what the device has grown by.
pub(super) fn take_from_the_end(free: &[Range<u64>], wanted: u64) -> Result<Vec<Range<u64>>> {
    let (mut extents, mut missing) = (Vec::new(), wanted);
    for &Range { start, end } in free.iter().rev() {
        let len = missing.min(end - start);
        extents.extend((len > 0).then_some(end - len..end));
        missing -= len;
    }
    extents.reverse();
    if missing == 0 {
        return Ok(extents);
    }
    // Each attempt leaves the database a few files more.
    Err(ErrorKind::NoSpaceToUpgrade { missing: missing.next_multiple_of(1 << 20) + (1 << 20) }
        .into())
}

/// For salvage: a label of format 1, which has a single copy, from what its database knows. Any
/// journal gets the least size, since replay takes the true one from the engine's own row.
pub(crate) fn label_from(kv: &dyn KvStore) -> Option<Label> {
    let uuid = Uuid::try_parse(&stored_superblock(kv).ok()??.uuid).ok()?;
    let freelist = BitmapFreelist::open(kv).ok()?;
    let has_journal = kv.scan(Prefix::new(b'J'), &[], None).next().is_some();
    let journal_size = if has_journal { GRAIN } else { 0 };
    let label = Label::new(uuid, freelist.size(), freelist.block_size(), journal_size);
    Some(Label { header: Header::FORMAT_1, ..label })
}
