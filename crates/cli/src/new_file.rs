//! Output files that appear whole or not at all, so that a failed command destroys no old one.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempPath;

use crate::batch::TRANSIT;
use crate::guard::{Guard, end_of_links, is_stdout};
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
                let old = file.metadata()?;
                if !old.is_file() || is_stdout(path) {
                    // Or old bytes would show through the holes of the new content.
                    if old.is_file() {
                        file.set_len(0)?;
                    }
                    return Ok(Self { file, path: path.to_owned(), temporary: None });
                }
                Some(old)
            }
        };
        let path = std::path::absolute(end_of_links(path))?;
        let permissions =
            Permissions::from_mode(old.as_ref().map_or(0o666, |old| old.mode() & 0o777));
        let (file, temporary) = tempfile::Builder::new()
            .prefix(TRANSIT)
            .permissions(permissions.clone())
            .tempfile_in(folder_of(&path))?
            .into_parts();
        if let Some(old) = old {
            // Only root may give a file away, but the group can often be kept.
            _ = fchown(&file, Some(old.uid()), Some(old.gid()))
                .or_else(|_| fchown(&file, None, Some(old.gid())));
            // The umask is for new files, not for one that stands in for an old one.
            file.set_permissions(permissions)?;
        }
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

/// Whoever has a copy may destroy the original next. Pipes and terminals cannot be synced.
pub(crate) fn sync_if_file(file: &File) -> io::Result<()> {
    if file.metadata()?.is_file() { file.sync_all() } else { Ok(()) }
}

fn folder_of(absolute: &Path) -> &Path {
    absolute.parent().unwrap_or(absolute)
}
