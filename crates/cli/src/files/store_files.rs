//! Which file a path leads to, so that no command reads or overwrites the store's own files.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Result, ensure};
use bluestore_remote::{FileId, device_of};
use nix::sys::stat::{FileStat, SFlag, fstat, lstat, stat};

use crate::console::text::escaped;

/// As many symbolic links as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// A store's devices under any name, the `db` folder of one that has not been upgraded yet, and the
/// symbolic links by which it was found.
pub(crate) struct StoreFiles(Vec<FileId>);

impl StoreFiles {
    pub(crate) fn new(store: &Path, db_device: Option<&Path>) -> Self {
        let db = store.join("db");
        let in_db = fs::read_dir(&db).into_iter().flatten().flatten().map(|entry| entry.path());
        let paths = in_db.chain([device_of(store), db]).chain(db_device.map(Path::to_owned));
        let paths: Vec<_> = paths.collect();
        let links = paths.iter().map(PathBuf::as_path).chain([store]).flat_map(lstat);
        let links = links.filter(|file| file_type(file) == SFlag::S_IFLNK);
        let files = paths.iter().flat_map(|path| FileId::at(path));
        Self(files.chain(links.map(|link| FileId::of(&link))).collect())
    }

    pub(crate) fn owns(&self, file: &FileStat) -> bool {
        self.0.contains(&FileId::of(file))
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

pub(crate) fn file_type(file: &FileStat) -> SFlag {
    SFlag::from_bits_truncate(file.st_mode) & SFlag::S_IFMT
}

/// Whether `path` is a name of the file that standard output goes to.
pub(crate) fn is_stdout(path: &Path) -> bool {
    let both = stat(path).ok().zip(fstat(io::stdout()).ok());
    both.is_some_and(|(file, stdout)| FileId::of(&file) == FileId::of(&stdout))
}

/// Where creating `path` would put the file, even through a link to nothing.
pub(crate) fn end_of_links(path: &Path) -> PathBuf {
    let follow = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
    std::iter::successors(Some(path.to_owned()), follow)
        .take(MAX_LINKS + 1)
        .last()
        .unwrap_or_default()
}
