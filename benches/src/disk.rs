//! What the operating system can tell of a folder's disk, and do to its cache.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::stat::{major, minor};

/// Writes out all that the folder's filesystem holds back.
pub fn settle(folder: &Path) -> Result<()> {
    Ok(nix::unistd::syncfs(File::open(folder)?)?)
}

/// All that anyone has written to the disk under `folder`. `None` if the kernel does not say.
pub fn bytes_written(folder: &Path) -> Option<u64> {
    let disk = folder.metadata().ok()?.dev();
    let stat = fs::read_to_string(format!("/sys/dev/block/{}:{}/stat", major(disk), minor(disk)));
    let sectors: u64 = stat.ok()?.split_whitespace().nth(6)?.parse().ok()?;
    Some(sectors * 512)
}

/// What the files under `folder` take of the disk. Holes take nothing.
pub fn bytes_taken(folder: &Path) -> Result<u64> {
    let mut bytes = 0;
    for entry in folder.read_dir()? {
        let entry = entry?;
        bytes += match entry.metadata() {
            // The store's background work has removed it.
            Err(error) if error.kind() == ErrorKind::NotFound => 0,
            Ok(found) if found.is_dir() => bytes_taken(&entry.path())?,
            found => found?.blocks() * 512,
        };
    }
    Ok(bytes)
}

/// Takes the files under `folder` out of the page cache. They must be settled.
pub fn uncache(folder: &Path) -> Result<()> {
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.is_dir() {
            uncache(&path)?;
            continue;
        }
        match File::open(path) {
            // The store's background work has removed it.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            file => posix_fadvise(file?, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?,
        }
    }
    Ok(())
}
