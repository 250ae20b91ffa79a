//! Makes a store at a path, so that an interruption leaves nothing in the way of the next attempt.
//!
//! In a folder, `block` is made under an [unfinished](crate::device::folder) name, and renamed when
//! it is whole.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use uuid::Uuid;

use super::new_store::{NewStore, SIGNATURE_AREA, clear};
use super::plan::{check_size, file_size};
use crate::blockdev::{self, FileDevice};
use crate::device::files::{BLOCK_FILE, Files};
use crate::device::folder::{
    DB_FOLDER, FolderLock, exists, remove, remove_whole, rename, sync_folders, unfinished,
    unfinished_uuid,
};
use crate::device::labels;
use crate::device::ownership::is_same;
use crate::kvstore::{self, RocksKv};
use crate::{Error, ErrorKind, Label, MkfsOptions, Parts, Result};

/// What holds a store that [`Store::mkfs`](crate::Store::mkfs) makes. A number is a
/// [`NewFile`](Self::NewFile) of that size.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Backing {
    /// The path is a folder, with a new sparse file of this many bytes. Under 256 MiB, the file
    /// gets up to 8 MiB more, for the metadata.
    NewFile(u64),
    /// The path is a folder, with a link to this block device or existing file.
    Link(PathBuf),
    /// The path is a block device or an existing file, and nothing else is touched.
    InPlace,
}

impl From<u64> for Backing {
    fn from(size: u64) -> Self {
        Self::NewFile(size)
    }
}

pub(crate) fn on_path(path: &Path, backing: Backing, options: &MkfsOptions) -> Result<()> {
    match backing {
        Backing::NewFile(size) => {
            check_size(size, options)?;
            in_folder(path, options, |block| {
                FileDevice::create_file(block, file_size(size)).map_err(Error::io(block))?;
                Ok(FileDevice::open(block, &options.device)?)
            })
        }
        Backing::Link(given) => {
            // Not resolved: a name under /dev/disk outlives the /dev/sdX that it stands for today.
            let device = outside_of(path, &given, "device")?;
            in_folder(path, options, |block| {
                symlink(&device, block).map_err(Error::io(block))?;
                open_main(&given, options)
            })
        }
        Backing::InPlace => {
            let device = open_main(path, options)?;
            if !options.force && Label::read(&device).is_ok() {
                return Err(ErrorKind::StoreExists.into());
            }
            plan(path, device, Uuid::new_v4(), options)?.write(|| Ok(()))
        }
    }
}

fn open_main(path: &Path, options: &MkfsOptions) -> Result<FileDevice> {
    match &options.db_device {
        Some(db) if is_same(db, path) => {
            Err(Error::bad_value("db device", db.display(), "one that is not the main device"))
        }
        _ => open_unshared(path, options),
    }
}

/// Opens a device that mkfs is to overwrite.
fn open_unshared(path: &Path, options: &MkfsOptions) -> Result<FileDevice> {
    let device = FileDevice::open(path, &options.device)?;
    device.check_unshared()?;
    Ok(device)
}

fn plan<'a>(
    path: &Path,
    main: FileDevice,
    uuid: Uuid,
    options: &'a MkfsOptions,
) -> Result<NewStore<'a>> {
    let db = options.db_device.as_ref().map(|db| open_unshared(db, options)).transpose()?;
    let files = Files { path: path.to_owned(), main: Arc::new(main), db: db.map(Arc::new) };
    NewStore::plan(Parts::in_files(files), uuid, options)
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

fn in_folder(
    folder: &Path,
    options: &MkfsOptions,
    make_block: impl FnOnce(&Path) -> Result<FileDevice>,
) -> Result<()> {
    options.db_device.iter().try_for_each(|db| outside_of(folder, db, "db device").map(drop))?;
    let is_new = !exists(folder);
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(Error::io(folder))?;
    let _lock = FolderLock::take(folder)?.ok_or_else(|| blockdev::Error::Locked(folder.into()))?;
    remove_leftovers(folder, options)?;
    let make = || {
        let uuid = Uuid::new_v4();
        let (block, new_block) = (folder.join(BLOCK_FILE), unfinished(folder, BLOCK_FILE, uuid));
        check_vacancy(&block, &folder.join(DB_FOLDER), options)?;
        let store = plan(folder, make_block(&new_block)?, uuid, options)?;
        // Only now that the new device is known to do is anything old destroyed.
        remove_whole(folder, DB_FOLDER, uuid).and_then(|()| remove(&block))?;
        store.write(|| rename(&new_block, &block).and_then(|()| sync_folders(folder)))
    };
    make().inspect_err(|_| {
        // The first error is the one to report.
        drop(remove_leftovers(folder, options));
        if is_new {
            drop(fs::remove_dir(folder));
        }
    })
}

/// Removes what attempts that did not finish have left.
fn remove_leftovers(folder: &Path, options: &MkfsOptions) -> Result<()> {
    for entry in fs::read_dir(folder).map_err(Error::io(folder))? {
        let path = entry.map_err(Error::io(folder))?.path();
        if let Some(uuid) = unfinished_uuid(&path, BLOCK_FILE) {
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
    if labels::read_sector(&main, label.header.stamps()[0])?.iter().any(|&byte| byte != 0) {
        return Ok(());
    }
    let end = label.header.end.max(SIGNATURE_AREA).min(label.size);
    if let Some((db, _)) = label.db_device.and_then(|db| labelled(&db.path)) {
        clear(&db, end)?;
    }
    clear(&main, end)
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
    // A store's `db` identifies a `block` that has lost its label, and a link holds no data.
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
