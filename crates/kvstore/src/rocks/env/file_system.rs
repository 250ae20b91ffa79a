//! RocksDB's paths and file operations, in terms of BlueFS.
//!
//! The folder `/` holds all files. Any other folder exists, and is empty.

use std::sync::Arc;
use std::time::Duration;

use bluestore_bluefs::{BlueFs, Error, FileReader, Result};

use super::output::{Logs, Output};
use crate::rocks::names;

/// Not zero, in case RocksDB keeps trying.
const PAUSE_WHEN_POISONED: Duration = Duration::from_millis(2);

pub(in crate::rocks) struct FileSystem {
    fs: BlueFs,
    logs: Arc<Logs>,
}

impl FileSystem {
    pub(in crate::rocks) fn new(fs: BlueFs) -> Self {
        Self { fs, logs: Arc::default() }
    }

    pub(super) fn list(&self, folder: &str) -> Vec<String> {
        if folder.trim_matches('/').is_empty() { self.fs.list() } else { Vec::new() }
    }

    pub(super) fn len(&self, path: &str) -> Result<u64> {
        self.fs.len(name(path)?)
    }

    pub(super) fn open(&self, path: &str) -> Result<FileReader> {
        self.fs.open(name(path)?)
    }

    pub(super) fn create(&self, path: &str) -> Result<Output> {
        let name = name(path)?;
        let mut output = Output::create(&self.fs, name)?;
        if let Some(number) = names::log_number(name) {
            output.join(&self.logs, number);
        }
        Ok(output)
    }

    pub(super) fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.fs.rename(name(from)?, name(to)?)
    }

    pub(super) fn remove(&self, path: &str) -> Result<()> {
        let name = name(path)?;
        self.fs.remove(name)?;
        if let Some(number) = names::log_number(name) {
            self.logs.forget(number);
        }
        Ok(())
    }

    pub(super) fn sync_names(&self) -> Result<()> {
        self.fs.sync()
    }

    /// RocksDB asks after it has run out of space, and goes on once there is enough.
    pub(super) fn free_space(&self) -> u64 {
        self.fs.available()
    }

    /// After a failed flush or compaction, RocksDB waits a second for the trouble to pass. That holds
    /// up closing it, and a thread that all databases share. A poisoned BlueFS does not get better.
    pub(super) fn pause(&self, wanted: Duration) -> Duration {
        if self.fs.is_poisoned() { wanted.min(PAUSE_WHEN_POISONED) } else { wanted }
    }
}

fn name(path: &str) -> Result<&str> {
    let name = path.trim_start_matches('/');
    if name.contains('/') { Err(Error::NotFound(path.into())) } else { Ok(name) }
}

#[cfg(test)]
mod tests {
    use bluestore_blockdev::sim::SimDevice;
    use bluestore_bluefs::{Purpose::Other, SUPERBLOCK_BYTES, Volume};

    use super::*;

    fn mkfs() -> (Arc<SimDevice>, Volume, FileSystem) {
        let device = Arc::new(SimDevice::new(1 << 20, 0));
        let volume = Volume::new(device.clone(), 0, [0; 16], 4096);
        let space = SUPERBLOCK_BYTES..1 << 20;
        let fs = BlueFs::mkfs(volume.clone(), &[space]).unwrap();
        (device, volume, FileSystem::new(fs))
    }

    #[test]
    fn a_log_is_durable_before_the_next_has_a_byte() {
        let (device, volume, fs) = mkfs();
        let (older, newer) = (fs.create("//1.log").unwrap(), fs.create("//2.log").unwrap());
        older.append(b"first", Other).unwrap();
        newer.append(b"second", Other).unwrap();
        device.power().cut();
        drop((older, newer, fs));
        device.power_cycle();
        assert_eq!(BlueFs::mount(volume).unwrap().len("1.log").unwrap(), 5);
    }

    #[test]
    fn only_a_poisoned_file_system_cuts_a_pause_short() {
        let ((device, _, fs), second) = (mkfs(), Duration::from_secs(1));
        let file = fs.create("//1.sst").unwrap();
        assert_eq!(fs.pause(second), second);
        device.power().cut();
        file.append(b"lost", Other).and_then(|()| file.sync()).unwrap_err();
        assert_eq!(fs.pause(second), PAUSE_WHEN_POISONED);
    }

    #[test]
    fn nothing_follows_bytes_that_were_refused_until_their_log_is_removed() {
        let (_, _, fs) = mkfs();
        let older = fs.create("//1.log").unwrap();
        assert!(older.append(&vec![0; 1 << 20], Other).unwrap_err().is_no_space());
        assert!(older.append(b"more", Other).unwrap_err().is_no_space());
        assert!(fs.create("//2.log").unwrap().append(b"more", Other).unwrap_err().is_no_space());

        fs.remove("//1.log").unwrap();
        fs.remove("//2.log").unwrap();
        fs.create("//3.log").unwrap().append(b"more", Other).unwrap();
    }
}
