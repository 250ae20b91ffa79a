//! BlueFS as a database's home.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use bluestore_bluefs::{BlueFs, FileReader, Purpose};
use rocksdb::Options;

use super::env::{FileSystem, create_file, new_env};
use super::home::Home;
use super::log_format::Framing;
use super::status::{convert, to_io};
use crate::{Error, Result};

pub(super) const NAME: &str = "BlueFS";

/// The `rocksdb` crate makes a folder of this name on the host, unless there is one. It would
/// skip the empty path, but RocksDB reads the last character without checking that there is one.
const DB_PATH: &str = "/";

const NO_LOGS: &str = "/no-logs";

/// No page cache lies below, so whatever reads a whole file asks for this much at a time.
const READAHEAD: usize = 1 << 20;

/// Dropping it closes the file system, if writing has begun.
pub(super) struct OnBlueFs {
    fs: BlueFs,
    is_writing: bool,
}

impl OnBlueFs {
    pub(super) fn new(fs: BlueFs) -> Self {
        Self { fs, is_writing: false }
    }
}

impl Home for OnBlueFs {
    fn path(&self) -> &Path {
        Path::new(NAME)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.fs.list())
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.fs.len(name).map_err(to_io)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn Read>> {
        let file = self.fs.open(name).map_err(to_io)?;
        let capacity = file.len().min(READAHEAD as u64) as usize;
        Ok(Box::new(BufReader::with_capacity(capacity, Sequential { file, offset: 0 })))
    }

    fn write(&self, name: &str, bytes: &mut dyn Read) -> io::Result<()> {
        let mut file = create_file(&self.fs, name).map_err(to_io)?;
        let mut bytes = BufReader::with_capacity(64 << 10, bytes);
        while let piece @ [_, ..] = bytes.fill_buf()? {
            file.append(piece).map_err(to_io)?;
            let len = piece.len();
            bytes.consume(len);
        }
        file.sync().and_then(|()| file.close()).map_err(to_io)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.fs.rename(from, to).map_err(to_io)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.fs.remove(name).map_err(to_io)
    }

    fn sync_names(&self) -> io::Result<()> {
        self.fs.sync().map_err(to_io)
    }

    fn db_path(&self) -> &Path {
        Path::new(DB_PATH)
    }

    fn tune(&self, tuning: &mut Options, _wal: bool) -> Result<()> {
        tuning.set_env(&new_env(FileSystem::new(self.fs.clone()))?);
        // The text log is thrown away. With a limit, RocksDB would still format it.
        tuning.set_max_log_file_size(0);
        // BlueFS gathers appends itself.
        tuning.set_writable_file_max_buffer_size(64 << 10);
        Ok(())
    }

    fn hide_logs(&self, tuning: &mut Options) {
        tuning.set_wal_dir(NO_LOGS);
    }

    fn open_error(&self, error: rocksdb::Error) -> Error {
        convert(error)
    }

    fn log_framing(&self) -> Framing {
        Framing::Plain
    }

    fn dropped_writes(&self) -> u64 {
        self.fs.usage().dropped_records
    }

    fn begin_writing(&mut self) -> Result<()> {
        self.is_writing = true;
        Ok(())
    }
}

impl Drop for OnBlueFs {
    fn drop(&mut self) {
        if self.is_writing {
            // If this fails, the next mount recovers as it does after a power cut.
            let _ = self.fs.close();
        }
    }
}

struct Sequential {
    file: FileReader,
    offset: u64,
}

impl Read for Sequential {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read_for(Purpose::RocksDbOther, self.offset, into).map_err(to_io)?;
        self.offset += len as u64;
        Ok(len)
    }
}
