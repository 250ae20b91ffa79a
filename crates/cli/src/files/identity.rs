//! Which file a path leads to, whatever its name.

use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::sys::stat::{FileStat, SFlag, fstat, stat};

/// As many symbolic links as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// What all names of one file have in common.
#[derive(PartialEq, Eq)]
pub(crate) enum Identity {
    Inode { filesystem: u64, inode: u64 },
    BlockDevice(u64),
}

impl Identity {
    pub(crate) fn of(file: &FileStat) -> Self {
        match file_type(file) {
            SFlag::S_IFBLK => Self::BlockDevice(file.st_rdev),
            _ => Self::Inode { filesystem: file.st_dev, inode: file.st_ino },
        }
    }

    pub(crate) fn at(path: &Path) -> io::Result<Self> {
        Ok(Self::of(&stat(path)?))
    }
}

pub(crate) fn file_type(file: &FileStat) -> SFlag {
    SFlag::from_bits_truncate(file.st_mode) & SFlag::S_IFMT
}

/// Whether `path` is a name of the file that standard output goes to.
pub(crate) fn is_stdout(path: &Path) -> bool {
    let both = stat(path).ok().zip(fstat(io::stdout()).ok());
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
