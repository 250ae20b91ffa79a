//! Keeps commands from reading or overwriting the store's own files.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use nix::sys::stat::{FileStat, fstat, stat};

use super::identity::{Identity, end_of_links};
use crate::console::text::escaped;

pub(crate) fn device_of(store: &Path) -> PathBuf {
    if store.is_dir() { store.join("block") } else { store.to_owned() }
}

/// A store's devices, its `db` folder and the files in that, under any name.
pub(crate) struct StoreFiles(Vec<Identity>);

impl StoreFiles {
    pub(crate) fn new(store: &Path, db_device: Option<&Path>) -> Self {
        let db = store.join("db");
        let in_db = fs::read_dir(&db).into_iter().flatten().flatten().map(|entry| entry.path());
        let paths = in_db.chain([device_of(store), db]).chain(db_device.map(Path::to_owned));
        Self(paths.filter_map(|path| stat(&path).ok()).map(|file| Identity::of(&file)).collect())
    }

    pub(crate) fn owns(&self, file: &FileStat) -> bool {
        self.0.contains(&Identity::of(file))
    }

    pub(crate) fn check_file(&self, file: &FileStat, name: impl std::fmt::Display) -> Result<()> {
        ensure!(!self.owns(file), "{name} is part of the store itself: choose another place");
        Ok(())
    }

    /// Refuses a path that leads to one of the store's files, or to a new one in `db`.
    pub(crate) fn check(&self, path: &Path) -> Result<()> {
        let end = end_of_links(path);
        let folder = end.parent().map(|folder| Path::new(".").join(folder));
        let found = [stat(path).ok(), folder.and_then(|folder| stat(&folder).ok())];
        found.iter().flatten().try_for_each(|file| self.check_file(file, escaped(path)))
    }

    pub(crate) fn check_stdout(&self) -> Result<()> {
        fstat(std::io::stdout()).map_or(Ok(()), |file| self.check_file(&file, "standard output"))
    }
}
