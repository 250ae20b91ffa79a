//! Makes a store's folder, so that an interruption leaves nothing in the way of the next attempt.
//!
//! `block` and `db` are made under [unfinished](super::folder) names, and renamed when they are
//! whole. `block` comes last, so a folder with a `block` has a store.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use uuid::Uuid;

use super::files::{DB_FOLDER, NewWholeStore, check_distinct, make_private, open_unshared, settle};
use super::folder::{
    FolderLock, exists, has_db_of, remove, remove_db, rename, sync_folder, sync_folders,
    unfinished, unfinished_uuid,
};
use super::header::read_sector;
use super::labels;
use super::mkfs::{self, check_blank, usable_size};
use super::new_label::new_label;
use super::parts::{Parts, merge_router};
use super::paths::BLOCK_FILE;
use crate::blockdev::{self, FileDevice};
use crate::kvstore::{self, RocksKv, RocksOptions};
use crate::{DbLayout, Error, ErrorKind, Label, MkfsOptions, Result};

/// From this size on, the metadata goes on the device unless the options say otherwise.
const WHOLE_FROM: u64 = 256 << 20;

pub(crate) fn on_new_file(folder: &Path, size: u64, options: &MkfsOptions) -> Result<()> {
    if options.db_device.is_none() {
        new_label(Uuid::nil(), size, layout(size, options), None, options)?;
    }
    let make_file = |block: &Path| FileDevice::create_file(block, size);
    make(folder, options, make_file, |block| Ok(FileDevice::open(block, &options.device)?))
}

pub(crate) fn on_device(folder: &Path, given: &Path, options: &MkfsOptions) -> Result<()> {
    // Not resolved: a name under /dev/disk outlives the /dev/sdX that it stands for today.
    let device = outside_of(folder, given, "device")?;
    check_distinct(given, options)?;
    let make_link = |block: &Path| std::os::unix::fs::symlink(&device, block);
    make(folder, options, make_link, |_| open_unshared(given, options))
}

/// The absolute path of a device, unless mkfs would remove it along with an old store.
fn outside_of(store: &Path, given: &Path, what: &str) -> Result<PathBuf> {
    let device = std::path::absolute(given).map_err(Error::io(given))?;
    let folder_of = |path: &Path| path.parent().and_then(|folder| folder.canonicalize().ok());
    let is_in_store = |device: &Path| {
        folder_of(device).zip(store.canonicalize().ok()).is_some_and(|(folder, store)| {
            folder.starts_with(store.join(DB_FOLDER))
                || (folder == store && device.ends_with(BLOCK_FILE))
        })
    };
    if is_in_store(&device) || device.canonicalize().is_ok_and(|real| is_in_store(&real)) {
        let expected = "one that is not the store's own `block`, which mkfs replaces";
        return Err(Error::bad_value(what, given.display(), expected));
    }
    Ok(device)
}

fn layout(size: u64, options: &MkfsOptions) -> DbLayout {
    let fits = || new_label(Uuid::nil(), size, DbLayout::Device, None, options).is_ok();
    match options.db {
        Some(asked) => asked,
        None if options.db_device.is_some() || (size >= WHOLE_FROM && fits()) => DbLayout::Device,
        None => DbLayout::Folder,
    }
}

fn make(
    folder: &Path,
    options: &MkfsOptions,
    make_block: impl FnOnce(&Path) -> io::Result<()>,
    open: impl FnOnce(&Path) -> Result<FileDevice>,
) -> Result<()> {
    options.db_device.iter().try_for_each(|db| outside_of(folder, db, "db device").map(drop))?;
    let is_new = !exists(folder);
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(Error::io(folder))?;
    let _lock = FolderLock::take(folder)?.ok_or_else(|| blockdev::Error::Locked(folder.into()))?;
    remove_leftovers(folder, options)?;
    let outcome = make_in_locked(folder, options, make_block, open);
    if outcome.is_err() {
        // The first error is the one to report.
        drop(remove_leftovers(folder, options));
        if is_new {
            drop(fs::remove_dir(folder));
        }
    }
    outcome
}

fn make_in_locked(
    folder: &Path,
    options: &MkfsOptions,
    make_block: impl FnOnce(&Path) -> io::Result<()>,
    open: impl FnOnce(&Path) -> Result<FileDevice>,
) -> Result<()> {
    let uuid = Uuid::new_v4();
    let [block, db] = [BLOCK_FILE, DB_FOLDER].map(|name| folder.join(name));
    let [new_block, new_db] = [BLOCK_FILE, DB_FOLDER].map(|name| unfinished(folder, name, uuid));
    check_vacancy(&block, &db, options)?;
    make_block(&new_block).map_err(Error::io(&new_block))?;
    let device = open(&new_block)?;

    // Runs once the new device is known to do. Only this destroys anything old.
    let give_up_old_store = || remove_db(folder, uuid).and_then(|()| remove(&block));
    let publish = || rename(&new_block, &block).and_then(|()| sync_folders(folder));
    let size = usable_size(&device);
    match layout(size, options) {
        DbLayout::Device => {
            let store = NewWholeStore::plan(device, uuid, options)?;
            give_up_old_store()?;
            store.write(options)?;
            publish().and_then(|()| store.settle(folder))
        }
        DbLayout::Folder => {
            let label = new_label(uuid, size, DbLayout::Folder, None, options)?;
            check_blank(&device, options)?;
            give_up_old_store()?;
            make_private(&device);
            let device = Arc::new(device);
            let kv = RocksKv::create(&new_db, merge_router(), &RocksOptions::default())?;
            mkfs::write_store(&Parts::new(device.clone(), Arc::new(kv)), &label, options)?;
            rename(&new_db, &db)?;
            sync_folder(folder)?;
            publish().and_then(|()| settle(folder, (&device, None), &label))
        }
    }
}

/// Removes what attempts that did not finish have left.
fn remove_leftovers(folder: &Path, options: &MkfsOptions) -> Result<()> {
    for entry in fs::read_dir(folder).map_err(Error::io(folder))? {
        let path = entry.map_err(Error::io(folder))?.path();
        if let Some(uuid) = unfinished_uuid(&path, BLOCK_FILE) {
            // It may have got as far as the last step but one.
            if !exists(&folder.join(BLOCK_FILE)) && has_db_of(folder, uuid) {
                remove_db(folder, uuid)?;
            }
            erase_label(&path, uuid, options)?;
            remove(&path)?;
        } else if unfinished_uuid(&path, DB_FOLDER).is_some() {
            remove(&path)?;
        }
    }
    Ok(())
}

/// Makes a device blank again, and its db device, if the attempt with this UUID has labelled them.
fn erase_label(device: &Path, uuid: Uuid, options: &MkfsOptions) -> Result<()> {
    let labelled = |path: &Path| {
        let device = FileDevice::open(path, &options.device).ok()?;
        let (label, _) = labels::read(&device).ok()?;
        (label.uuid == uuid.to_string()).then_some((device, label))
    };
    let Some((main, label)) = labelled(device) else { return Ok(()) };
    // The device may be a store by itself, and have been used as one since.
    if read_sector(&main, label.header().stamp)?.iter().any(|&byte| byte != 0) {
        return Ok(());
    }
    let end = label.header().end;
    if let Some((db, _)) = label.db_device.and_then(|db| labelled(&db.path)) {
        mkfs::clear(&db, end)?;
    }
    mkfs::clear(&main, end)
}

/// Fails unless mkfs may have these two names.
fn check_vacancy(block: &Path, db: &Path, options: &MkfsOptions) -> Result<()> {
    let Some(taken) = [db, block].into_iter().find(|path| exists(path)) else { return Ok(()) };
    use blockdev::Error::{Busy, InUse, Locked};
    let (is_labelled, in_use) = match FileDevice::open(block, &options.device) {
        Ok(old) => (Label::read(&old).is_ok(), None),
        Err(error @ (Locked(_) | Busy(_) | InUse { .. })) => (false, Some(error)),
        Err(_) => (false, None),
    };
    // A store's `db` vouches for a `block` that has lost its label, and a link holds no data.
    // Anything else is a user's own, and not for us to destroy even by force.
    let may_be_ours = is_labelled || in_use.is_some() || block.is_symlink();
    if !RocksKv::exists(db) && (exists(db) || !may_be_ours) {
        return Err(ErrorKind::InTheWay(taken.to_owned()).into());
    }
    if !options.force {
        return Err(ErrorKind::StoreExists.into());
    }
    if let Some(error) = in_use {
        return Err(error.into());
    }
    // An old device that we cannot open may have a user all the same, who then holds `db/`.
    if matches!(FolderLock::take(db), Ok(None)) {
        return Err(kvstore::Error::Locked { path: db.to_owned() }.into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Options, Store};

    #[test]
    fn force_spares_a_mounted_store_whose_device_cannot_be_opened() -> anyhow::Result<()> {
        let folder = tempfile::tempdir()?;
        let options = MkfsOptions { force: true, ..MkfsOptions::default() };
        Store::mkfs(&folder, 1 << 20, &options)?;
        let _mounted = Store::mount(&folder, &Options::default())?;
        fs::remove_file(folder.path().join(BLOCK_FILE))?;
        let error = Store::mkfs(&folder, 1 << 20, &options).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::Kv(kvstore::Error::Locked { .. })), "{error}");
        Ok(())
    }
}
