//! Making sure that replay of RocksDB's write-ahead logs leaves out no batch from the middle.
//!
//! Point-in-time recovery stops at damage, and goes on into the next log only if its sequence
//! numbers follow on. But a power cut can lose unsynced records in two ways that do not look like
//! damage, and then RocksDB replays what comes after the gap:
//!
//! - A page that never landed reads as zeros. At a header of zeros, the reader skips to the next
//!   block.
//! - An older log ends cleanly but early, while a newer one has landed.
//!
//! So before RocksDB opens, such a log is made to end one byte into the missing header, which it
//! does see as damage. Nothing synced is cut off, since a sync leaves no gap before its end.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use tempfile::TempDir;

use super::log_format::{Framing, Outline};
use super::names;
use super::status::at;
use crate::Result;

/// The logs of a folder, oldest first.
pub(super) struct Logs(Vec<Log>);

struct Log {
    path: PathBuf,
    outline: Outline,
    /// The length at which its gap looks like damage, if it has a gap.
    cut: Option<u64>,
}

impl Logs {
    pub(super) fn read(folder: &Path) -> Result<Self> {
        let found = numbered_logs(folder).map_err(|error| at(folder, &error))?;
        let newest = found.last().map(|(number, _)| *number);
        let read = |number, path: &Path| -> io::Result<Log> {
            let file = File::open(path)?;
            let (outline, len) =
                (Outline::read(&file, number, Framing::Recyclable)?, file.metadata()?.len());
            let gap =
                outline.first_absent_header.filter(|&gap| Some(number) != newest || gap < len);
            Ok(Log { path: path.into(), outline, cut: gap.map(|gap| gap + 1) })
        };
        let logs = found.iter().map(|(n, path)| read(*n, path).map_err(|error| at(path, &error)));
        logs.collect::<Result<_>>().map(Self)
    }

    /// Cuts the logs where they are.
    pub(super) fn expose_gaps(&self) -> Result<()> {
        for log in &self.0 {
            if let Some(len) = log.cut {
                cut(&log.path, len).map_err(|error| at(&log.path, &error))?;
            }
        }
        Ok(())
    }

    /// The length to which the file `name` would be cut, if it is a log with a gap.
    pub(super) fn cut_of(&self, name: &str) -> Option<u64> {
        self.0.iter().find(|log| log.path.ends_with(name))?.cut
    }

    /// For a reader, who may not cut them: the logs as they would be cut, in a temporary folder.
    /// `None` if replay gives the same without, as it does unless the power failed.
    pub(super) fn copy_with_gaps_exposed(&self) -> Result<Option<TempDir>> {
        if !self.replay_would_pass_a_gap() {
            return Ok(None);
        }
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let folder = tempfile::Builder::new().permissions(private).tempdir()?;
        for log in &self.0 {
            let copy = folder.path().join(log.path.file_name().unwrap_or_default());
            let made = match log.cut {
                Some(len) => File::create_new(&copy).and_then(|to| copy_cut(&log.path, &to, len)),
                None => std::path::absolute(&log.path).and_then(|log| symlink(log, &copy)),
            };
            made.map_err(|error| at(&copy, &error))?;
        }
        Ok(Some(folder))
    }

    fn replay_would_pass_a_gap(&self) -> bool {
        self.0.iter().enumerate().filter(|(_, log)| log.cut.is_some()).any(|(index, log)| {
            let follower = self.0[index + 1..].iter().find_map(|log| log.outline.first_sequence());
            log.outline.goes_on_after_gap
                || follower.is_some_and(|first| Some(first) != log.outline.next_sequence)
        })
    }
}

fn cut(log: &Path, len: u64) -> io::Result<()> {
    match rustix::fs::open(log, OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
    {
        Ok(file) => File::from(file).set_len(len),
        Err(Errno::ACCESS) => replace_by_cut_copy(log, len),
        Err(error) => Err(error.into()),
    }
}

/// For a log that another user left, as root does when it is killed.
fn replace_by_cut_copy(log: &Path, len: u64) -> io::Result<()> {
    // If this is interrupted, RocksDB deletes a file with such a name.
    let draft = log.with_extension("dbtmp");
    let _ = fs::remove_file(&draft);
    let copy = File::create_new(&draft)?;
    copy_cut(log, &copy, len)?;
    copy.sync_all()?;
    fs::rename(draft, log)
}

fn copy_cut(log: &Path, mut to: &File, len: u64) -> io::Result<()> {
    io::copy(&mut File::open(log)?.take(len), &mut to)?;
    to.set_len(len)
}

fn numbered_logs(folder: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut logs = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let number = name.to_str().and_then(names::log_number);
        logs.extend(number.map(|number| (number, entry.path())));
    }
    logs.sort();
    Ok(logs)
}
