//! Where a caller says that a database is, and copying a closed one from place to place.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bluestore_bluefs::BlueFs;

use super::folder::{Folder, Purpose};
use super::home::Home;
use super::marker::{self, MARKER};
use super::names;
use super::on_bluefs::{NAME, OnBlueFs};
use super::status::at;
use super::wal::Logs;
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

    pub(super) fn copy_to(self, to: Self) -> Result<()> {
        let from = self.clone().existing(Purpose::Read)?;
        let logs = match self {
            Self::Folder(folder) => Some(Logs::read(&folder)?),
            Self::BlueFs(_) => None,
        };
        copy(&*from, &mut *to.vacant()?, logs)
    }
}

/// `logs` say how long each must be in the copy for its gap to show, if it has one.
fn copy(from: &dyn Home, to: &mut dyn Home, logs: Option<Logs>) -> Result<()> {
    let cut = |name: &str| logs.as_ref()?.cut_of(name);
    let router_name = marker::router_name(from)?;
    let mut names = from.list()?;
    names.retain(|name| names::is_state(name));
    marker::check_vacant(to)?;
    to.begin_writing()?;

    let copy_all = || {
        names.iter().try_for_each(|name| copy_file(from, to, name, cut(name)))?;
        to.sync_names().map_err(|error| at(to.path(), &error))?;
        marker::write(to, &router_name)
    };
    copy_all().inspect_err(|_| {
        // Left empty, it can take another attempt. The first error is the one to report.
        for name in [MARKER].into_iter().chain(names.iter().map(String::as_str)) {
            let _ = to.remove(name);
        }
        let _ = to.sync_names();
    })
}

fn copy_file(from: &dyn Home, to: &dyn Home, name: &str, cut: Option<u64>) -> Result<()> {
    let mut file = from.open(name).map_err(|error| at(&from.path_of(name), &error))?;
    if let Some(len) = cut {
        file = Box::new(file.chain(io::repeat(0)).take(len));
    }
    to.write(name, &mut file).map_err(|error| {
        let text = format!("cannot copy {}: {error}", from.path_of(name).display());
        at(to.path(), &io::Error::new(error.kind(), text))
    })
}
