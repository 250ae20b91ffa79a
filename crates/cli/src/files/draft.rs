//! A file that takes its name only once it is whole, so that a failure destroys no old one.
//!
//! It is written in its folder, and renamed over any old file. Where the folder does not allow that,
//! the content is still made whole first, if need be in the temporary folder, and only then copied
//! over the old.

use std::env;
use std::fs::{File, Permissions};
use std::io::{self, Seek};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{PermissionsExt, fchown};
use std::path::PathBuf;

use anyhow::{Context, Result};
use bluestore_archive::file_info::FileInfo;
use bluestore_archive::private_temporary_file;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, openat, renameat};
use nix::sys::stat::{FileStat, Mode, SFlag, fstat};
use nix::unistd::{UnlinkatFlags, linkat, unlinkat};

use super::input::{Chunks, write_chunks};
use super::store_files::file_type;
use crate::console::text::escaped;

/// How the name of a file starts while it is on its way to another.
pub(crate) const TEMPORARY_PREFIX: &str = ".bluestore-transit-";

/// Every file starts out private, since it may hold a store's data.
pub(super) const PRIVATE: Mode = Mode::from_bits_truncate(0o600);

/// The file that has the name so far.
pub(super) struct Old {
    pub(super) found: FileStat,
    /// Open for writing, if the user has named it. Any other is overwritten only if it has one name.
    pub(super) opened: Option<File>,
}

/// Dropped unfinished, it leaves the folder as it was.
pub(super) struct Draft {
    pub(super) file: File,
    folder: OwnedFd,
    name: Vec<u8>,
    place: Place,
    old: Option<Old>,
}

enum Place {
    /// In the folder, so that even a killed command leaves nothing.
    Unnamed,
    /// In the folder under this name, where the filesystem has no unnamed files.
    Named(String),
    /// In the temporary folder, since its own has refused a new file with this error.
    Elsewhere(Errno),
}

impl Draft {
    pub(super) fn create(folder: OwnedFd, name: &[u8], old: Option<Old>) -> Result<Self> {
        let flags = OFlag::O_RDWR | OFlag::O_CLOEXEC;
        let created = match openat(&folder, ".", flags | OFlag::O_TMPFILE, PRIVATE) {
            Ok(file) if link_to(&file).exists() => Ok((file, Place::Unnamed)),
            _ => {
                let (name, flags) = (temporary_name(), flags | OFlag::O_CREAT | OFlag::O_EXCL);
                openat(&folder, &*name, flags, PRIVATE).map(|file| (file, Place::Named(name)))
            }
        };
        let (file, place) = match created {
            Ok((file, place)) => (file.into(), place),
            Err(refusal) => {
                to_overwrite(&folder, name, &old, refusal)?;
                let file = private_temporary_file().with_context(|| {
                    let folder = env::temp_dir();
                    format!("neither its folder nor TMPDIR ({}) takes a new file", escaped(&folder))
                });
                (file?, Place::Elsewhere(refusal))
            }
        };
        Ok(Self { file, folder, name: name.to_vec(), place, old })
    }

    /// Gives it its name, the owner and mode of the old file, and then what is `kept`.
    pub(super) fn finish(mut self, kept: &FileInfo) -> Result<()> {
        if !matches!(self.place, Place::Elsewhere(_)) {
            self.old.iter().try_for_each(|old| inherit(&self.file, &old.found))?;
            kept.apply(&self.file).context("cannot set its mode and time")?;
            // Or a power cut could take the old file and leave an empty one.
            self.old.iter().try_for_each(|_| self.file.sync_all())?;
        }
        let Err(refusal) = self.rename() else { return Ok(()) };
        let old = &to_overwrite(&self.folder, &self.name, &self.old, refusal)?;
        self.file.rewind()?;
        old.set_len(0)?;
        write_chunks(Chunks::new(self.file.try_clone()?)?, old, false, "cannot overwrite it")?;
        // Only its owner can, and the content matters more.
        _ = kept.apply(old);
        Ok(old.sync_all()?)
    }

    fn rename(&mut self) -> nix::Result<()> {
        let Self { file, folder, name, place, .. } = self;
        match place {
            // A link cannot replace a file, so an unnamed one gets a name of its own first.
            Place::Unnamed => {
                let temporary = temporary_name();
                linkat(AT_FDCWD, &link_to(file), folder, &*temporary, AtFlags::AT_SYMLINK_FOLLOW)?;
                *place = Place::Named(temporary);
                self.rename()
            }
            Place::Named(temporary) => renameat(&folder, &**temporary, &folder, &name[..])
                .map(|()| *place = Place::Unnamed),
            Place::Elsewhere(refusal) => Err(*refusal),
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Place::Named(temporary) = &self.place {
            _ = unlinkat(&self.folder, &**temporary, UnlinkatFlags::NoRemoveDir);
        }
    }
}

/// The old file, if the `refusal` of a new one need not keep us from writing that: its folder is not
/// ours or is sticky, or the file is a mount point.
fn to_overwrite(
    folder: &OwnedFd,
    name: &[u8],
    old: &Option<Old>,
    refusal: Errno,
) -> io::Result<File> {
    let may_help = matches!(refusal, Errno::EACCES | Errno::EPERM | Errno::EROFS | Errno::EBUSY);
    match &old.as_ref().filter(|_| may_help).ok_or(refusal)?.opened {
        Some(file) => file.try_clone(),
        None => Ok(open_if_unshared(folder, name).ok_or(refusal)?),
    }
}

/// Opens an old file for writing, if it has no other name.
fn open_if_unshared(folder: &OwnedFd, name: &[u8]) -> Option<File> {
    let flags = OFlag::O_WRONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let file = openat(folder, name, flags, Mode::empty()).ok()?;
    let found = fstat(&file).ok()?;
    (file_type(&found) == SFlag::S_IFREG && found.st_nlink == 1).then(|| file.into())
}

/// Gives `file` the owner and the mode of the one that it replaces, whatever the umask.
fn inherit(file: &File, old: &FileStat) -> io::Result<()> {
    // Only root may give a file away, but the group can often be kept.
    _ = fchown(file, Some(old.st_uid), Some(old.st_gid))
        .or_else(|_| fchown(file, None, Some(old.st_gid)));
    file.set_permissions(Permissions::from_mode(old.st_mode & 0o777))
}

pub(super) fn temporary_name() -> String {
    format!("{TEMPORARY_PREFIX}{:016x}", fastrand::u64(..))
}

fn link_to(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}
