//! Finds a store's devices by the store's path: a folder, a block device or an image file.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::labels;
use crate::blockdev::{self, FileDevice};
use crate::format::label::MAX_PATH;
use crate::{Error, ErrorKind, Label, Options, Result};

/// In a store's folder: the device, or a link to it.
pub(crate) const BLOCK_FILE: &str = "block";

/// The open devices of a store that has a path.
#[derive(Clone)]
pub(crate) struct Files {
    pub(crate) path: PathBuf,
    pub(crate) main: Arc<FileDevice>,
    pub(crate) db: Option<Arc<FileDevice>>,
}

#[cfg(feature = "rocksdb")]
impl Files {
    /// Adds the db device that `label` or the options name.
    pub(crate) fn open(
        path: &Path,
        main: Arc<FileDevice>,
        label: &Label,
        options: &Options,
    ) -> Result<Self> {
        let db = match (&label.db_device, &options.db_device) {
            (None, None) => None,
            (None, Some(db)) => {
                let expected = "none: this store has no db device";
                return Err(Error::bad_value("db_device", db.display(), expected));
            }
            (Some(recorded), given) => Some(given.as_ref().unwrap_or(&recorded.path)),
        };
        let db = db.map(|db| match open_file(db, options) {
            Err(blockdev::Error::Missing(_)) => {
                Err(Error::bad_db_device(db, crate::DbDeviceProblem::Missing))
            }
            opened => Ok(Arc::new(opened?)),
        });
        Ok(Self { path: path.to_owned(), main, db: db.transpose()? })
    }
}

/// Where the store at `path` has its main device.
pub(crate) fn device_path(store: &Path) -> PathBuf {
    if store.is_dir() { store.join(BLOCK_FILE) } else { store.to_owned() }
}

/// Whether the store's device is a file that mkfs made, and whose size is therefore ours to choose.
pub(crate) fn has_own_file(store: &Path) -> bool {
    store.join(BLOCK_FILE).symlink_metadata().is_ok_and(|block| block.is_file())
}

fn open_file(path: &Path, options: &Options) -> blockdev::Result<FileDevice> {
    match options.read_only {
        true => FileDevice::open_read_only(path, &options.device),
        false => FileDevice::open(path, &options.device),
    }
}

/// Opens a store's main device, even if no label can be read on it.
pub(crate) fn open_main(store: &Path, options: &Options) -> Result<FileDevice> {
    let device = device_path(store);
    // A link whose device is gone is a store all the same, and opening it says so.
    match device.symlink_metadata().map_err(|error| error.kind()) {
        Err(io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            Err(ErrorKind::NotAStore(store.to_owned()).into())
        }
        _ => Ok(open_file(&device, options)?),
    }
}

pub(crate) fn open_labelled(store: &Path, options: &Options) -> Result<(FileDevice, Label)> {
    let device = open_main(store, options)?;
    let label = Label::read(&device).map_err(|error| match error.kind() {
        ErrorKind::NoLabel | ErrorKind::DeviceTooSmall { .. } if !store.is_dir() => {
            ErrorKind::NotAStore(store.to_owned()).into()
        }
        _ => error,
    })?;
    labels::require_size(&device, label.size).map(|()| (device, label))
}

/// Not resolved: a name under /dev/disk outlives the /dev/sdX that it stands for today.
pub(crate) fn db_path_for_label(given: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(given).map_err(Error::io(given))?;
    if path.as_os_str().len() > MAX_PATH || path.to_str().is_none() {
        let expected = format!("a path of at most {MAX_PATH} bytes of UTF-8");
        return Err(Error::bad_value("db device", path.display(), expected));
    }
    Ok(path)
}
