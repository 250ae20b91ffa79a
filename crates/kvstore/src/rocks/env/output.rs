//! A file that RocksDB is writing, and the order in which its write-ahead logs become durable.
//!
//! Replay goes on from the clean end of one log into the next, and RocksDB starts a log without
//! syncing the one before. A power cut could so take batches from the middle. Therefore a log gets
//! its first byte only when the older ones are durable, or have been removed.

use std::collections::BTreeMap;
use std::sync::Arc;

use bluestore_bluefs::{BlueFs, Error, FileWriter, Purpose, Redundancy, Result};
use parking_lot::Mutex;

use crate::rocks::names::{self, Kind};

/// RocksDB's handle on a file. It may sync a log on one thread while it appends on another.
pub(super) struct Output {
    file: Arc<File>,
    kind: Option<Kind>,
    /// For a log that is still empty: its number, and where to find the older ones.
    waits_for: Mutex<Option<(u64, Arc<Logs>)>>,
}

/// The logs that have been made and not removed, by number.
#[derive(Default)]
pub(super) struct Logs(Mutex<BTreeMap<u64, Arc<File>>>);

struct File {
    fs: BlueFs,
    /// `Ok(None)` once it is closed. After a failure some bytes are missing, so none may follow
    /// them, in this file or in a later log.
    writer: Mutex<Result<Option<FileWriter>>>,
}

impl Output {
    pub(super) fn create(fs: &BlueFs, name: &str) -> Result<Self> {
        let writer = Mutex::new(Ok(Some(create_file(fs, name)?)));
        let (file, kind) = (File { fs: fs.clone(), writer }, names::kind(name));
        Ok(Self { file: Arc::new(file), kind, waits_for: Mutex::default() })
    }

    /// Makes this the log `number` of `logs`.
    pub(super) fn join(&mut self, logs: &Arc<Logs>, number: u64) {
        logs.0.lock().insert(number, self.file.clone());
        *self.waits_for.get_mut() = Some((number, logs.clone()));
    }

    /// `job` is what RocksDB is doing.
    pub(super) fn append(&self, data: &[u8], job: Purpose) -> Result<()> {
        self.file.change(|writer| {
            if let Some((number, logs)) = self.waits_for.lock().take() {
                logs.sync_before(number)?;
            }
            let writer = writer.as_mut().expect("RocksDB does not append to a file that it closed");
            if (self.kind, job) == (Some(Kind::Table), Purpose::RocksDbCompaction) {
                writer.set_purpose(job);
            }
            writer.append(data)
        })
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.file.sync()
    }

    pub(super) fn close(&self) -> Result<()> {
        self.file.change(|writer| writer.take().map_or(Ok(()), FileWriter::close))
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        // `Logs` may keep the file for longer, and its next sync then reports a failure.
        let _ = self.close();
    }
}

impl Logs {
    pub(super) fn forget(&self, number: u64) {
        self.0.lock().remove(&number);
    }

    fn sync_before(&self, number: u64) -> Result<()> {
        let older: Vec<_> = self.0.lock().range(..number).map(|(_, log)| log.clone()).collect();
        older.iter().try_for_each(|log| log.sync())
    }
}

impl File {
    fn sync(&self) -> Result<()> {
        self.change(|writer| writer.as_mut().map_or_else(|| self.fs.sync(), FileWriter::sync))
    }

    fn change(&self, change: impl FnOnce(&mut Option<FileWriter>) -> Result<()>) -> Result<()> {
        let mut writer = self.writer.lock();
        let changed = change(writer.as_mut().map_err(|error| Error::clone(error))?);
        changed.inspect_err(|error| *writer = Err(error.clone()))
    }
}

/// Makes a file with the redundancy and the purpose that its name calls for.
pub(in crate::rocks) fn create_file(fs: &BlueFs, name: &str) -> Result<FileWriter> {
    let mut file = fs.create_with(name, redundancy_of(name))?;
    file.set_purpose(match names::kind(name) {
        Some(Kind::Table) => Purpose::RocksDbFlush,
        Some(Kind::Log) => Purpose::RocksDbLog,
        _ => Purpose::RocksDbOther,
    });
    Ok(file)
}

/// A table is synced once, at its end. All other files are small or short-lived.
pub(in crate::rocks) fn redundancy_of(name: &str) -> Redundancy {
    if names::kind(name) == Some(Kind::Table) { Redundancy::Parity } else { Redundancy::Mirror }
}
