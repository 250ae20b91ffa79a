//! Output files that appear whole or not at all, so that a failed command destroys no old one.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use nix::sys::stat::{SFlag, fstat};
use nix::unistd::linkat;
use tempfile::TempPath;

use super::identity::{end_of_links, file_type, is_stdout};
use super::overwrite;
use super::permissions::{PRIVATE_FILE, inherit};
use super::store_files::StoreFiles;
use super::temporary_name::TEMPORARY_PREFIX;
use crate::console::text::escaped;
use crate::error::is_broken_pipe;

/// Dropped unfinished, it leaves the path as it was.
pub(crate) struct OutputFile {
    file: File,
    path: PathBuf,
    draft: Draft,
}

/// Where the file is until it is whole.
enum Draft {
    /// A pipe, a device, standard output, or a file that has no name to replace.
    InPlace,
    /// In its folder, from where it is renamed over any `old` one.
    Beside { name: DraftName, old: Option<File> },
    /// In the temporary folder, since its own takes no new file. It is copied over the `old` one.
    Elsewhere { old: File },
}

enum DraftName {
    /// So that even a killed command leaves nothing.
    Unnamed,
    /// Where the filesystem has no unnamed files.
    Named(TempPath),
}

impl OutputFile {
    pub(crate) fn create(path: &Path, store_files: &StoreFiles) -> Result<Self> {
        store_files.check(path)?;
        Self::start(path).with_context(|| format!("cannot create {}", escaped(path)))
    }

    /// Creates the file, has `fill` write it, and finishes it.
    pub(crate) fn write(
        path: &Path,
        store_files: &StoreFiles,
        fill: impl FnOnce(&File) -> Result<()>,
    ) -> Result<()> {
        let new = Self::create(path, store_files)?;
        fill(&new.file)?;
        new.finish()
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    fn start(given: &Path) -> Result<Self> {
        let path = std::path::absolute(end_of_links(given))?;
        // Opening the old file also shows that the user may write it.
        let old = match File::options().write(true).open(given) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            opened => Some(opened?),
        };
        let found = old.as_ref().map(fstat).transpose().map_err(io::Error::from)?;
        let is_file = found.is_some_and(|found| file_type(&found) == SFlag::S_IFREG);
        let has_name = found.is_some_and(|found| found.st_nlink > 0);
        let old = match old {
            Some(file) if !is_file || !has_name || is_stdout(given) => {
                // Or old bytes would show through the holes of the new content.
                if is_file {
                    file.set_len(0)?;
                }
                return Ok(Self { file, path: given.to_owned(), draft: Draft::InPlace });
            }
            old => old,
        };
        match (draft_in(folder_of(&path)), old) {
            (Ok((file, name)), old) => {
                found.map_or(Ok(()), |found| inherit(&file, &found))?;
                Ok(Self { file, path, draft: Draft::Beside { name, old } })
            }
            (Err(error), Some(old)) if overwrite::may_help(&error) => {
                Ok(Self { file: overwrite::draft()?, path, draft: Draft::Elsewhere { old } })
            }
            (Err(error), _) => Err(error.into()),
        }
    }

    /// Puts the file in its place, durably.
    pub(crate) fn finish(self) -> Result<()> {
        let Self { file, path, draft } = self;
        match draft {
            Draft::InPlace => sync_if_stored(&file).map_err(Into::into),
            Draft::Elsewhere { old } => overwrite::copy_over(file, &old),
            Draft::Beside { name, old } => {
                let renamed = file.sync_all().and_then(|()| rename(&file, name, &path));
                match (renamed, old) {
                    (Err(error), Some(old)) if overwrite::may_help(&error) => {
                        overwrite::copy_over(file, &old)
                    }
                    (renamed, _) => renamed.map_err(Into::into),
                }
            }
        }
        .with_context(|| format!("cannot write {}", escaped(&path)))
    }
}

/// Takes a broken pipe for success if `path` is standard output by another name.
pub(crate) fn excuse_closed_stdout(path: &Path, written: Result<()>) -> Result<()> {
    match written {
        Err(error) if is_broken_pipe(&error) && is_stdout(path) => Ok(()),
        written => written,
    }
}

fn draft_in(folder: &Path) -> io::Result<(File, DraftName)> {
    let (flags, mode) = (OFlag::O_TMPFILE.bits(), PRIVATE_FILE);
    match File::options().read(true).write(true).custom_flags(flags).mode(mode).open(folder) {
        Ok(file) if link_to(&file).exists() => Ok((file, DraftName::Unnamed)),
        _ => {
            let mut named = tempfile::Builder::new();
            named.prefix(TEMPORARY_PREFIX).permissions(Permissions::from_mode(mode));
            let (file, temporary) = named.tempfile_in(folder)?.into_parts();
            Ok((file, DraftName::Named(temporary)))
        }
    }
}

fn rename(file: &File, name: DraftName, path: &Path) -> io::Result<()> {
    let temporary = match name {
        DraftName::Unnamed => give_name(file, folder_of(path))?,
        DraftName::Named(temporary) => temporary,
    };
    temporary.persist(path)?;
    // A folder may let us write and not read.
    File::open(folder_of(path)).map_or(Ok(()), |folder| folder.sync_all())
}

/// A link cannot replace a file, so an unnamed one gets a name of its own first.
fn give_name(file: &File, folder: &Path) -> io::Result<TempPath> {
    let link = |name: &Path| {
        Ok(linkat(AT_FDCWD, &link_to(file), AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?)
    };
    Ok(tempfile::Builder::new().prefix(TEMPORARY_PREFIX).make_in(folder, link)?.into_temp_path())
}

fn link_to(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Whoever has a copy may destroy the original next. Pipes and terminals cannot be synced.
pub(crate) fn sync_if_stored(file: &File) -> io::Result<()> {
    let kind = file.metadata()?.file_type();
    if kind.is_file() || kind.is_block_device() { file.sync_all() } else { Ok(()) }
}

fn folder_of(absolute: &Path) -> &Path {
    absolute.parent().unwrap_or(absolute)
}
