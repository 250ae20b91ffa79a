//! Output files that appear whole or not at all, so that a failed command destroys no old one.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempPath;

use crate::guard::{Guard, end_of_links};
use crate::output::shown;

/// Dropped unfinished, it leaves the path as it was.
pub(crate) struct NewFile {
    pub(crate) file: File,
    path: PathBuf,
    /// The file's name until it is whole. `None` where there is nothing to lose by writing in
    /// place: a pipe, a device or an empty file.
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
        let old_permissions = match File::options().write(true).open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            old => {
                let file = old?;
                let found = file.metadata()?;
                if !found.is_file() || found.len() == 0 {
                    return Ok(Self { file, path: path.to_owned(), temporary: None });
                }
                Some(found.permissions())
            }
        };
        let path = std::path::absolute(end_of_links(path))?;
        let (file, temporary) = tempfile::Builder::new()
            .prefix(".bluestore-transit-")
            .permissions(old_permissions.clone().unwrap_or(Permissions::from_mode(0o666)))
            .tempfile_in(folder_of(&path))?
            .into_parts();
        // The umask applies to a new file, but not to one that stands in for an old one.
        old_permissions.map_or(Ok(()), |old| file.set_permissions(old))?;
        Ok(Self { file, path, temporary: Some(temporary) })
    }

    /// Puts the file in its place, durably: whoever has a copy may destroy the original next.
    pub(crate) fn finish(self) -> Result<()> {
        let Self { file, path, temporary } = self;
        let finish = || {
            if file.metadata()?.is_file() {
                file.sync_all()?;
            }
            let Some(temporary) = temporary else { return Ok(()) };
            temporary.persist(&path)?;
            // A folder may let us write and not read.
            File::open(folder_of(&path)).map_or(Ok(()), |folder| folder.sync_all())
        };
        finish().with_context(|| format!("cannot write {}", shown(&path)))
    }
}

fn folder_of(absolute: &Path) -> &Path {
    absolute.parent().unwrap_or(absolute)
}
