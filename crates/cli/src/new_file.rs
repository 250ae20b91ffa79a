//! Output files that appear whole or not at all, so that a failed command destroys no old one.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::sys::stat::{FileStat, SFlag, fstat};
use tempfile::TempPath;

use crate::batch::TRANSIT;
use crate::guard::{Guard, end_of_links, file_type, is_stdout};
use crate::output::shown;

/// Dropped unfinished, it leaves the path as it was.
pub(crate) struct NewFile {
    pub(crate) file: File,
    path: PathBuf,
    /// The file's name until it is whole. `None` for what must be written in place: a pipe, a
    /// device or standard output.
    temporary: Option<TempPath>,
}

impl NewFile {
    pub(crate) fn create(path: &Path, guard: &Guard) -> Result<Self> {
        guard.check(path)?;
        Self::start(path).with_context(|| format!("cannot create {}", shown(path)))
    }

    /// Creates the file, has `fill` write it, and finishes it.
    pub(crate) fn write(
        path: &Path,
        guard: &Guard,
        fill: impl FnOnce(&File) -> Result<()>,
    ) -> Result<()> {
        let new = Self::create(path, guard)?;
        fill(&new.file)?;
        new.finish()
    }

    fn start(path: &Path) -> io::Result<Self> {
        // Opening the old file also shows that the user may write it.
        let old = match File::options().write(true).open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            opened => {
                let file = opened?;
                let old = fstat(&file)?;
                let is_file = file_type(&old) == SFlag::S_IFREG;
                if !is_file || is_stdout(path) {
                    // Or old bytes would show through the holes of the new content.
                    if is_file {
                        file.set_len(0)?;
                    }
                    return Ok(Self { file, path: path.to_owned(), temporary: None });
                }
                Some(old)
            }
        };
        let path = std::path::absolute(end_of_links(path))?;
        let (file, temporary) = tempfile::Builder::new()
            .prefix(TRANSIT)
            .permissions(Permissions::from_mode(mode_after(old.as_ref())))
            .tempfile_in(folder_of(&path))?
            .into_parts();
        old.map_or(Ok(()), |old| inherit(&file, &old))?;
        Ok(Self { file, path, temporary: Some(temporary) })
    }

    /// Puts the file in its place, durably.
    pub(crate) fn finish(self) -> Result<()> {
        let Self { file, path, temporary } = self;
        let finish = || {
            sync_if_file(&file)?;
            let Some(temporary) = temporary else { return Ok(()) };
            temporary.persist(&path)?;
            // A folder may let us write and not read.
            File::open(folder_of(&path)).map_or(Ok(()), |folder| folder.sync_all())
        };
        finish().with_context(|| format!("cannot write {}", shown(&path)))
    }
}

/// The mode to create a file with, so that it is never more open than the one that it replaces.
pub(crate) fn mode_after(old: Option<&FileStat>) -> u32 {
    old.map_or(0o666, |old| old.st_mode & 0o777)
}

/// Gives `file` the owner and the mode of the one that it replaces, whatever the umask.
pub(crate) fn inherit(file: &File, old: &FileStat) -> io::Result<()> {
    // Only root may give a file away, but the group can often be kept.
    _ = fchown(file, Some(old.st_uid), Some(old.st_gid))
        .or_else(|_| fchown(file, None, Some(old.st_gid)));
    file.set_permissions(Permissions::from_mode(mode_after(Some(old))))
}

/// Whoever has a copy may destroy the original next. Pipes and terminals cannot be synced.
pub(crate) fn sync_if_file(file: &File) -> io::Result<()> {
    if file.metadata()?.is_file() { file.sync_all() } else { Ok(()) }
}

fn folder_of(absolute: &Path) -> &Path {
    absolute.parent().unwrap_or(absolute)
}
