//! Where a database keeps its files: in a folder, or on BlueFS.

use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use rocksdb::Options;
use tempfile::TempDir;

use super::log_format::Framing;
use super::status::at;
use crate::{Error, Result};

/// A flat set of files, and the way for RocksDB to reach them.
pub(super) trait Home: Send + Sync {
    /// What errors call it.
    fn path(&self) -> &Path;

    fn names(&self) -> io::Result<Vec<String>>;

    fn len(&self, name: &str) -> io::Result<u64>;

    fn open(&self, name: &str) -> io::Result<Box<dyn Read>>;

    /// Makes a file that does not exist yet, and syncs its bytes.
    fn write(&self, name: &str, bytes: &mut dyn Read) -> io::Result<()>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes all changes of names durable.
    fn sync_names(&self) -> io::Result<()>;

    /// The path that RocksDB is given.
    fn db_path(&self) -> &Path;

    /// Makes `tuning` lead RocksDB here, and suit what it finds.
    fn tune(&self, tuning: &mut Options, wal: bool) -> Result<()>;

    /// Makes a reader with `tuning` see only the tables. RocksDB has no option to skip replay, but
    /// it can be told to look for its logs where there are none.
    fn hide_logs(&self, tuning: &mut Options);

    /// Explains why RocksDB did not open.
    fn open_error(&self, error: rocksdb::Error) -> Error;

    /// The headers of the write-ahead logs here.
    fn log_framing(&self) -> Framing;

    /// The unfinished writes that were left out before RocksDB could see them.
    fn dropped_writes(&self) -> u64 {
        0
    }

    /// Comes before the first change.
    fn begin_writing(&mut self) -> Result<()> {
        Ok(())
    }

    /// Comes before RocksDB opens for writing, so that replay stops at a gap in the logs.
    fn expose_log_gaps(&self) -> Result<()> {
        Ok(())
    }

    /// The same for a reader: a folder with the logs to replay instead, if it needs one.
    fn logs_for_reader(&self) -> Result<Option<TempDir>> {
        Ok(None)
    }

    /// What errors call the file `name`.
    fn path_of(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    /// The names of its files.
    fn list(&self) -> Result<Vec<String>> {
        self.names().map_err(|error| at(self.path(), &error))
    }

    /// The first `limit` bytes of a file; `None` if it is missing.
    fn read(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        match self.open(name).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
            Ok(_) => Ok(Some(bytes)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(at(&self.path_of(name), &error)),
        }
    }
}
