//! Keeps commands from reading or overwriting the store's own files.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use nix::sys::stat::{FileStat, SFlag, fstat, stat};

use crate::output::shown;

/// As many symbolic links as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// What all names of one file have in common.
#[derive(PartialEq, Eq)]
enum Identity {
    Inode { filesystem: u64, inode: u64 },
    BlockDevice(u64),
}

impl Identity {
    fn of(file: &FileStat) -> Self {
        match file_type(file) {
            SFlag::S_IFBLK => Self::BlockDevice(file.st_rdev),
            _ => Self::Inode { filesystem: file.st_dev, inode: file.st_ino },
        }
    }
}

pub(crate) fn file_type(file: &FileStat) -> SFlag {
    SFlag::from_bits_truncate(file.st_mode) & SFlag::S_IFMT
}

/// A store's device, its `db` folder and the files in that, under any name.
pub(crate) struct Guard(Vec<Identity>);

impl Guard {
    pub(crate) fn new(store: &Path) -> Self {
        let db = store.join("db");
        let in_db = fs::read_dir(&db).into_iter().flatten().flatten().map(|entry| entry.path());
        let paths = in_db.chain([store.join("block"), db]);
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
        found.iter().flatten().try_for_each(|file| self.check_file(file, shown(path)))
    }

    pub(crate) fn check_stdout(&self) -> Result<()> {
        fstat(std::io::stdout()).map_or(Ok(()), |file| self.check_file(&file, "standard output"))
    }
}

/// Whether `path` is a name of the file that standard output goes to.
pub(crate) fn is_stdout(path: &Path) -> bool {
    let both = stat(path).ok().zip(fstat(std::io::stdout()).ok());
    both.is_some_and(|(file, stdout)| Identity::of(&file) == Identity::of(&stdout))
}

/// Where creating `path` would put the file, even through a link to nothing.
pub(crate) fn end_of_links(path: &Path) -> PathBuf {
    let follow = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
    std::iter::successors(Some(path.to_owned()), follow)
        .take(MAX_LINKS + 1)
        .last()
        .unwrap_or_default()
}
