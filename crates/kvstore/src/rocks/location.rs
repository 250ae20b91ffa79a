//! Where a caller says that a database is.

use std::path::{Path, PathBuf};

use bluestore_bluefs::BlueFs;

use super::folder::{Folder, Purpose};
use super::home::Home;
use super::on_bluefs::{NAME, OnBlueFs};
use crate::{Error, Result};

/// Where a [`RocksKv`](crate::RocksKv) keeps its files. Any path converts to a folder.
#[derive(Clone, Debug)]
pub enum Location {
    /// A folder of the host.
    Folder(PathBuf),
    /// A whole BlueFS.
    BlueFs(BlueFs),
}

impl<P: AsRef<Path>> From<P> for Location {
    fn from(folder: P) -> Self {
        Self::Folder(folder.as_ref().to_owned())
    }
}

impl Location {
    pub(super) fn vacant(self) -> Result<Box<dyn Home>> {
        Ok(match self {
            Self::Folder(path) => Box::new(Folder::create(&path)?),
            Self::BlueFs(fs) => Box::new(OnBlueFs::new(fs)),
        })
    }

    pub(super) fn existing(self, purpose: Purpose) -> Result<Box<dyn Home>> {
        match self {
            Self::Folder(path) => Ok(Box::new(Folder::lock(&path, purpose)?)),
            Self::BlueFs(fs) if fs.list().is_empty() => Err(Error::Missing { path: NAME.into() }),
            Self::BlueFs(fs) => Ok(Box::new(OnBlueFs::new(fs))),
        }
    }
}
