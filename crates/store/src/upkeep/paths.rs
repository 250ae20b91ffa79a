//! Finds a store's device by the store's path: a folder, a block device or an image file.

use std::io;
use std::path::Path;

use crate::blockdev::{self, FileDevice};
use crate::{ErrorKind, Label, Options, Result};

/// In a store's folder: the device, or a link to it.
pub(super) const BLOCK_FILE: &str = "block";

/// Where the store at `path` has its main device.
#[cfg(feature = "rocksdb")]
pub(super) fn device_path(store: &Path) -> std::path::PathBuf {
    if store.is_dir() { store.join(BLOCK_FILE) } else { store.to_owned() }
}

/// Opens a file or a block device as a mount with these options needs it.
pub(super) fn open_file(path: &Path, options: &Options) -> blockdev::Result<FileDevice> {
    match options.read_only {
        true => FileDevice::open_read_only(path, &options.device),
        false => FileDevice::open(path, &options.device),
    }
}

pub(crate) fn open_device(store: &Path, options: &Options) -> Result<FileDevice> {
    let not_a_store = || ErrorKind::NotAStore(store.to_owned()).into();
    if store.metadata().is_ok_and(|found| !found.is_dir()) {
        let device = open_file(store, options)?;
        return match Label::read(&device).as_ref().map_err(|error| error.kind()) {
            Err(ErrorKind::NoLabel | ErrorKind::DeviceTooSmall { .. }) => Err(not_a_store()),
            _ => Ok(device),
        };
    }
    open_block_file(store, options)
}

/// Opens a store's device even if no label can be read on it.
#[cfg(feature = "rocksdb")]
pub(super) fn open_damaged_device(store: &Path, options: &Options) -> Result<FileDevice> {
    match store.metadata().is_ok_and(|found| !found.is_dir()) {
        true => Ok(open_file(store, options)?),
        false => open_block_file(store, options),
    }
}

fn open_block_file(store: &Path, options: &Options) -> Result<FileDevice> {
    let not_a_store = || ErrorKind::NotAStore(store.to_owned()).into();
    let block = store.join(BLOCK_FILE);
    // A link whose device is gone is a store all the same, and opening it says so.
    match block.symlink_metadata().map_err(|error| error.kind()) {
        Err(io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Err(not_a_store()),
        _ => Ok(open_file(&block, options)?),
    }
}
