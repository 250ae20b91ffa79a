//! A folder of the host as a database's home.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rocksdb::Options;
use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;
use tempfile::TempDir;

use super::home::Home;
use super::log_format::Framing;
use super::options::MEMTABLES;
use super::status::{at, at_open};
use super::wal::Logs;
use crate::{Error, Result};

const ROCKSDB_LOCK: &str = "LOCK";

/// A folder that every system has, and that holds no logs.
const NO_LOGS: &str = "/dev";

/// What a folder is opened for. Readers share it, and a writer has it alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    Write,
}

/// A folder, locked for as long as this lives.
pub(super) struct Folder {
    path: PathBuf,
    handle: File,
}

impl Folder {
    /// Makes the folder if it is missing.
    ///
    /// RocksDB makes files that everyone may read, so it is the folder that keeps others out. One that
    /// holds something is not going to be a store, and is left as it is.
    pub(super) fn create(path: &Path) -> Result<Self> {
        create_durably(path).map_err(|error| at(path, &error))?;
        let folder = Self::lock(path, Purpose::Write)?;
        if folder.names().is_ok_and(|names| names.is_empty()) {
            // Another user's folder is theirs to protect, and some filesystems have no modes.
            let _ = folder.handle.set_permissions(Permissions::from_mode(0o700));
        }
        Ok(folder)
    }

    pub(super) fn lock(path: &Path, purpose: Purpose) -> Result<Self> {
        let path = path.to_owned();
        match fs::metadata(&path) {
            Ok(found) if found.is_dir() => {}
            Ok(_) => return Err(Error::Foreign { path }),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(Error::Missing { path });
            }
            Err(error) => return Err(at(&path, &error)),
        }
        let handle = File::open(&path).map_err(|error| at(&path, &error))?;
        let locked = match purpose {
            Purpose::Read => handle.try_lock_shared(),
            Purpose::Write => handle.try_lock(),
        };
        match locked {
            Ok(()) => Ok(Self { path, handle }),
            Err(TryLockError::WouldBlock) => Err(Error::Locked { path }),
            Err(TryLockError::Error(error)) => Err(at(&path, &error)),
        }
    }
}

impl Home for Folder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(&self.path)?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    /// Opening the file shows that it may be read.
    fn len(&self, name: &str) -> io::Result<u64> {
        Ok(File::open(self.path_of(name))?.metadata()?.len())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn Read>> {
        Ok(Box::new(File::open(self.path_of(name))?))
    }

    fn write(&self, name: &str, bytes: &mut dyn Read) -> io::Result<()> {
        let mut file = File::create_new(self.path_of(name))?;
        io::copy(bytes, &mut file)?;
        file.sync_all()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path_of(from), self.path_of(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path_of(name))
    }

    fn sync_names(&self) -> io::Result<()> {
        self.handle.sync_all()
    }

    fn db_path(&self) -> &Path {
        &self.path
    }

    fn tune(&self, tuning: &mut Options, wal: bool) -> Result<()> {
        if wal {
            // Overwriting an old log changes no file size, so a sync needs no filesystem commit.
            tuning.set_recycle_log_file_num(MEMTABLES as usize);
        }
        Ok(())
    }

    fn log_framing(&self) -> Framing {
        Framing::Recyclable
    }

    fn hide_logs(&self, tuning: &mut Options) {
        if fs::read_dir(NO_LOGS).is_ok() {
            tuning.set_wal_dir(NO_LOGS);
        }
    }

    fn open_error(&self, error: rocksdb::Error) -> Error {
        at_open(&self.path, error)
    }

    /// Checks that the folder is writable.
    fn begin_writing(&mut self) -> Result<()> {
        let may_write = |path: &Path| accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS);
        if let Err(error @ (Errno::ACCESS | Errno::ROFS)) = may_write(&self.path) {
            return Err(at(&self.path, &error.into()));
        }
        // RocksDB makes another. The lock that counts is the one on the folder, which is held.
        let lock = self.path.join(ROCKSDB_LOCK);
        if may_write(&lock) == Err(Errno::ACCESS) {
            fs::remove_file(&lock).map_err(|error| at(&lock, &error))?;
        }
        Ok(())
    }

    fn expose_log_gaps(&self) -> Result<()> {
        Logs::read(&self.path)?.expose_gaps()
    }

    fn logs_for_reader(&self) -> Result<Option<TempDir>> {
        Logs::read(&self.path)?.copy_with_gaps_exposed()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing is not enough: a child process shares the lock between its fork and its exec.
        let _ = self.handle.unlock();
    }
}

/// Like [`fs::create_dir_all`], and the new names survive a power cut.
fn create_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    fs::create_dir_all(&path)?;
    path.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}
