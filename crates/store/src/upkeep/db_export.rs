//! Copies a store's RocksDB to a plain folder, for RocksDB's own tools.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use super::files::{DB_FOLDER, open_db_device};
use super::folder::sync_folders;
use super::labels;
use super::parts::merge_router;
use super::paths::open_device;
use super::whole::mount_bluefs;
use crate::kvstore::{self, KvStore, RocksKv, RocksOptions};
use crate::{DbLayout, Error, Options, Result};

/// The store must have been unmounted cleanly, so that RocksDB has all that the journal had.
pub(crate) fn export(store: &Path, target: &Path, options: &Options) -> Result<()> {
    let device = Arc::new(open_device(store, options)?) as Arc<_>;
    let label = labels::read_checked(&*device)?;
    match label.db {
        DbLayout::Device => {
            let db_device = open_db_device(&label, options)?;
            let fs = mount_bluefs(&device, db_device.as_ref(), &label, options)?;
            RocksKv::copy_to_folder(&fs, target)?;
        }
        DbLayout::Folder => copy_folder(&store.join(DB_FOLDER), target)?,
    }
    // Only this crate's operator can read a row that is still a list of merges.
    Ok(RocksKv::open(target, merge_router(), &RocksOptions::default())?.compact()?)
}

fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to).map_err(Error::io(to))?;
    if fs::read_dir(to).map_err(Error::io(to))?.next().is_some() {
        return Err(kvstore::Error::NotEmpty { path: to.into() }.into());
    }
    fs::set_permissions(to, PermissionsExt::from_mode(0o700)).map_err(Error::io(to))?;
    for entry in fs::read_dir(from).map_err(Error::io(from))? {
        let entry = entry.map_err(Error::io(from))?;
        let (file, copy) = (entry.path(), to.join(entry.file_name()));
        if file.is_file() {
            fs::copy(file, &copy)
                .and_then(|_| File::open(&copy)?.sync_all())
                .map_err(Error::io(&copy))?;
        }
    }
    sync_folders(to)
}
