//! Logs as a power cut can leave them. Whatever is lost, the rest is a prefix of the batches.

use std::fs;
use std::path::{Path, PathBuf};

use bluestore_kvstore::{KvStore, RocksKv};
use tempfile::{TempDir, tempdir};

use super::{contents, crash_image, create, files, open, open_read_only};
use crate::{numbered, unbroken_count};

const PAGE: usize = 4096;

/// A store whose batches fill one page of the log each. Then every block of the log starts with
/// a whole record, which is when RocksDB's own checks are weakest.
struct Writer {
    kv: RocksKv,
    written: u32,
    folder: TempDir,
}

impl Writer {
    fn new() -> Self {
        let folder = tempdir().unwrap();
        Self { kv: create(folder.path()).unwrap(), written: 0, folder }
    }

    fn write(&mut self, batches: usize) {
        for _ in 0..batches {
            // Headers and key take 33 bytes, and the first batch of a run has 4 more.
            let framing = if self.written == 0 { 37 } else { 33 };
            self.kv.submit(&numbered(self.written, PAGE - framing)).unwrap();
            self.written += 1;
        }
        self.kv.sync().unwrap();
    }

    fn log(&self) -> PathBuf {
        files(self.folder.path(), "log").pop().unwrap()
    }

    /// Writes until a batch goes into a new log.
    fn fill_log(&mut self) {
        let log = self.log();
        while self.log() == log {
            self.write(1);
        }
    }

    fn image(&self) -> TempDir {
        let image = tempdir().unwrap();
        crash_image(self.folder.path(), image.path());
        image
    }
}

/// Opens a copy of `image` with the given logs in it, and counts the batches.
fn recover(image: &TempDir, logs: &[(&Path, &[u8])]) -> u32 {
    let copy = tempdir().unwrap();
    crash_image(image.path(), copy.path());
    for (log, bytes) in logs {
        fs::write(copy.path().join(log.file_name().unwrap()), bytes).unwrap();
    }
    let before = contents(copy.path()).unwrap();
    let count = unbroken_count(&open_read_only(copy.path()).unwrap());
    assert!(contents(copy.path()).unwrap() == before, "a reader changed the folder");
    let kv = open(copy.path()).unwrap();
    assert_eq!(unbroken_count(&kv), count, "a reader saw other batches than recovery kept");

    // What was dropped must not come back, and what is written next must stay.
    kv.submit_sync(&numbered(count, 1)).unwrap();
    drop(kv);
    assert_eq!(unbroken_count(&open(copy.path()).unwrap()), count + 1);
    count
}

#[test]
fn a_log_that_is_cut_short_keeps_its_whole_records() {
    let mut writer = Writer::new();
    writer.write(20);
    let (image, log) = (writer.image(), writer.log());
    let bytes = fs::read(&log).unwrap();
    assert_eq!(bytes.len(), 20 * PAGE);
    for len in [0, 5, PAGE, PAGE + 8, 8 * PAGE - 1, 8 * PAGE, 8 * PAGE + 12, 20 * PAGE] {
        assert_eq!(recover(&image, &[(&log, &bytes[..len])]) as usize, len / PAGE);
    }
}

#[test]
fn replay_ends_at_a_page_that_never_landed() {
    let mut writer = Writer::new();
    writer.write(20);
    let (image, log) = (writer.image(), writer.log());
    for lost in [0, 3, 7, 8, 19] {
        let mut bytes = fs::read(&log).unwrap();
        bytes[lost * PAGE..][..PAGE].fill(0);
        assert_eq!(recover(&image, &[(&log, &bytes)]) as usize, lost);
    }
}

#[test]
fn a_newer_log_counts_only_if_the_older_is_whole() {
    let mut writer = Writer::new();
    writer.write(1);
    let (image, older) = (writer.image(), writer.log());
    writer.fill_log();
    let newer = writer.log();
    let (old, new) = (fs::read(&older).unwrap(), fs::read(&newer).unwrap());

    assert_eq!(recover(&image, &[(&older, &old), (&newer, &new)]), writer.written);
    for kept in [0, 5, 8, old.len() / PAGE - 1] {
        let logs = [(&*older, &old[..kept * PAGE]), (&*newer, &new)];
        assert_eq!(recover(&image, &logs) as usize, kept);
    }
}

#[test]
fn a_recycled_log_replays_up_to_its_first_stale_sector() {
    let mut writer = Writer::new();
    writer.fill_log();
    // Each compaction starts a new log, and frees the one before.
    let recycled = (0..4).any(|_| {
        writer.write(1);
        writer.kv.compact().unwrap();
        fs::metadata(writer.log()).unwrap().len() > 100 * PAGE as u64
    });
    assert!(recycled, "the first log was not used again");

    let (log, before) = (writer.log(), writer.written);
    let stale = fs::read(&log).unwrap();
    writer.write(20);
    let (image, fresh) = (writer.image(), fs::read(&log).unwrap());
    assert_eq!(recover(&image, &[]), before + 20);
    for lost in [0, 3, 8, 19] {
        let sector = lost * PAGE..lost * PAGE + 512;
        let mut bytes = fresh.clone();
        bytes[sector.clone()].copy_from_slice(&stale[sector]);
        assert_eq!(recover(&image, &[(&log, &bytes)]), before + lost as u32);
    }
}

#[test]
fn records_of_any_length_survive_in_two_logs() {
    let scratch = tempdir().unwrap();
    let kv = create(scratch.path()).unwrap();
    let (image, older) = (tempdir().unwrap(), files(scratch.path(), "log").remove(0));
    crash_image(scratch.path(), image.path());

    // Each record nearly fills a block, and leaves padding of another length at its end.
    let mut written = 0;
    while files(scratch.path(), "log").len() == 1 {
        let len = 8 * PAGE - 34 - (written as usize + 4) % 11;
        kv.submit_sync(&numbered(written, len)).unwrap();
        written += 1;
    }
    let newer = files(scratch.path(), "log").pop().unwrap();
    let (old, new) = (fs::read(&older).unwrap(), fs::read(&newer).unwrap());
    assert_eq!(recover(&image, &[(&older, &old), (&newer, &new)]), written);
}

#[test]
fn an_open_counts_the_batches_that_it_replays_and_the_one_that_is_torn() {
    let mut writer = Writer::new();
    writer.write(3);
    writer.kv.flush().unwrap();
    writer.write(5);
    let image = writer.image();
    let log = fs::File::options().write(true).open(files(image.path(), "log").pop().unwrap());
    log.unwrap().set_len(4 * PAGE as u64 + 100).unwrap();
    let counts = |kv: RocksKv| (kv.stats().replayed_batches, kv.stats().dropped_writes);
    assert_eq!(counts(open_read_only(image.path()).unwrap()), (4, 1));
    assert_eq!(counts(open(image.path()).unwrap()), (4, 1));
    assert_eq!(counts(open(image.path()).unwrap()), (0, 0));
}
