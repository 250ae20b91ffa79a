//! Changes to the names in a store's folder.
//!
//! A folder cannot be made or removed in one step. So meanwhile it has an *unfinished* name, which
//! says that it is ours and worthless.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use uuid::Uuid;

use crate::{Error, Result};

/// Where earlier releases could keep RocksDB.
pub(crate) const DB_FOLDER: &str = "db";

const UNFINISHED: &str = ".unfinished-";

pub(crate) fn unfinished(folder: &Path, name: &str, uuid: Uuid) -> PathBuf {
    folder.join(format!("{name}{UNFINISHED}{uuid}"))
}

/// The UUID in `path`, if that is an unfinished `name`.
pub(crate) fn unfinished_uuid(path: &Path, name: &str) -> Option<Uuid> {
    let uuid = path.file_name()?.to_str()?.strip_prefix(name)?.strip_prefix(UNFINISHED)?;
    Uuid::try_parse(uuid).ok()
}

/// Removes `name` from `folder`, so that no part of it is ever left under that name.
pub(crate) fn remove_whole(folder: &Path, name: &str, uuid: Uuid) -> Result<()> {
    let (path, aside) = (folder.join(name), unfinished(folder, name, uuid));
    if exists(&path) {
        remove(&aside)?;
        rename(&path, &aside)?;
        sync_folder(folder)?;
    }
    remove(&aside)
}

pub(crate) fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).map_err(Error::io(from))
}

pub(crate) fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// An exclusive lock on a folder, until this is dropped.
pub(crate) struct FolderLock(File);

impl FolderLock {
    /// `None` if someone else has a lock on it.
    pub(crate) fn take(folder: &Path) -> Result<Option<Self>> {
        let handle = File::open(folder).map_err(Error::io(folder))?;
        match handle.try_lock() {
            Ok(()) => Ok(Some(Self(handle))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(Error::io(folder)(error)),
        }
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        // Closing is not enough: a child process shares the lock between its fork and its exec.
        drop(self.0.unlock());
    }
}

/// Removes a file, a link or a folder, if there is one.
pub(crate) fn remove(path: &Path) -> Result<()> {
    let removed = match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    };
    removed.map_err(Error::io(path))
}

/// Makes the names in the store's folder durable, and those that lead to it.
pub(crate) fn sync_folders(store: &Path) -> Result<()> {
    let store = store.canonicalize().map_err(Error::io(store))?;
    sync_folder(&store)?;
    // One that we may not read, or whose filesystem cannot sync, is not one that we just made.
    store.ancestors().skip(1).for_each(|above| drop(sync_folder(above)));
    Ok(())
}

pub(crate) fn sync_folder(folder: &Path) -> Result<()> {
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(Error::io(folder))
}
