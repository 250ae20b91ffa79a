//! The owner and mode of what a command creates.
//!
//! Every file and folder starts out private, since it may hold a store's data.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, fchown};

use nix::sys::stat::FileStat;

pub(crate) const PRIVATE_FILE: u32 = 0o600;
pub(crate) const PRIVATE_FOLDER: u32 = 0o700;

/// A file in `$TMPDIR` that never has a name.
pub(crate) fn private_temporary_file() -> io::Result<File> {
    let file = tempfile::tempfile()?;
    file.set_permissions(Permissions::from_mode(PRIVATE_FILE)).map(|()| file)
}

/// Gives `file` the owner and the mode of the one that it replaces, whatever the umask.
pub(crate) fn inherit(file: &File, old: &FileStat) -> io::Result<()> {
    // Only root may give a file away, but the group can often be kept.
    _ = fchown(file, Some(old.st_uid), Some(old.st_gid))
        .or_else(|_| fchown(file, None, Some(old.st_gid)));
    file.set_permissions(Permissions::from_mode(old.st_mode & 0o777))
}
