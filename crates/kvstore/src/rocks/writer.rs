//! Every change to an open database. After one has failed, none is let through.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use rocksdb::{
    BottommostLevelCompaction, CompactOptions, DB, ErrorKind, FlushOptions, WaitForCompactOptions,
    WriteBatch, WriteOptions, properties,
};

use super::backlog::{self, Pacer};
use super::empty::{Tracker, Write};
use super::options::{self, RocksOptions};
use super::status::{convert, level0_tables, property};
use super::translate::{Translator, range_tombstones};
use crate::{Batch, Error, MergeRouter, Result};

pub(super) struct Writer {
    write_options: WriteOptions,
    wal: bool,
    /// Held through each write, so that none slips in between a failure and its being recorded.
    turn: Mutex<(Translator, Pacer)>,
    /// The same for syncs: the kernel tells only one of two racing callers of a lost write.
    sync_turn: Mutex<()>,
    failure: OnceLock<Error>,
    syncs: AtomicU64,
    /// While this is set, level 0 cannot shrink, so nothing waits for that.
    compactions_held: AtomicBool,
}

impl Writer {
    pub(super) fn new(options: &RocksOptions) -> Self {
        let mut write_options = WriteOptions::new();
        write_options.disable_wal(!options.wal);
        // The waiting is left to `backlog`.
        write_options.set_no_slowdown(true);
        Self {
            write_options,
            wal: options.wal,
            turn: Mutex::default(),
            sync_turn: Mutex::default(),
            failure: OnceLock::new(),
            syncs: AtomicU64::new(0),
            compactions_held: AtomicBool::new(options.hold_compactions),
        }
    }

    pub(super) fn submit(
        &self,
        db: &DB,
        tracker: &Tracker,
        router: &MergeRouter,
        batch: &Batch,
    ) -> Result<()> {
        let (translator, pacer) = &mut *self.turn.lock();
        if !self.compactions_held.load(Relaxed) {
            pacer.admit(db, batch.as_bytes().len());
        }
        if tracker.take_need_to_flush() {
            self.unless_failed(|| self.switch_memtable(db, Wait::ForStart))?;
        }
        let (translated, tombstoned) = translator.translate(batch, db, tracker, router)?;
        if tracker.write(batch, &tombstoned, || self.write(db, translated))? == Write::Refused {
            // A write uses up its batch even if it is refused. Translating once more, and keeping
            // that, is cheaper than copying every batch in case of a stop.
            let (kept, tombstoned) = translator.translate(batch, db, tracker, router)?;
            let retry = || self.write(db, WriteBatch::from_data(kept.data()));
            while tracker.write(batch, &tombstoned, retry)? == Write::Refused {
                self.unless_failed(|| backlog::wait_to_write(db))?;
            }
        }
        Ok(())
    }

    pub(super) fn sync(&self, db: &DB) -> Result<()> {
        let _turn = self.sync_turn.lock();
        self.unless_failed(|| match self.wal {
            true => db.flush_wal(true).map_err(convert),
            false => self.switch_memtable(db, Wait::ForEnd),
        })?;
        self.syncs.fetch_add(1, Relaxed);
        Ok(())
    }

    pub(super) fn syncs(&self) -> u64 {
        self.syncs.load(Relaxed)
    }

    pub(super) fn flush(&self, db: &DB) -> Result<()> {
        self.unless_failed(|| self.switch_memtable(db, Wait::ForEnd))?;
        if self.wal {
            backlog::wait_for_log_removal(db);
        }
        Ok(())
    }

    pub(super) fn start_compactions(&self, db: &DB) -> Result<()> {
        if !self.compactions_held.load(Relaxed) {
            return Ok(());
        }
        match db.set_options(&[("disable_auto_compactions", "false")]).map_err(convert) {
            // The option is in force before RocksDB writes it to a file that it never reads.
            Err(error) if !error.is_no_space() => return Err(error),
            _ => self.compactions_held.store(false, Relaxed),
        }
        Ok(())
    }

    pub(super) fn compact(&self, db: &DB) -> Result<()> {
        self.unless_failed(|| self.switch_memtable(db, Wait::ForEnd))?;
        let failed_jobs = || property(db, properties::BACKGROUND_ERRORS);
        let failed_before = failed_jobs();
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
        // The C API drops a compaction's status, but a failure stays behind as RocksDB's
        // background error, which this call returns.
        match db.wait_for_compact(&WaitForCompactOptions::default()).map_err(convert) {
            // That of an earlier job. If writes still work, it has not kept this one from running.
            Err(error) if error.is_no_space() && failed_jobs() == failed_before => {
                let _turn = self.turn.lock();
                self.write(db, WriteBatch::default()).map(drop)
            }
            outcome => outcome,
        }
    }

    /// Ends a run. After `Ok`, every row is in a table.
    pub(super) fn finish(&self, db: &DB, tracker: &Tracker) -> Result<()> {
        if let Some(tombstones) = range_tombstones(db, &tracker.ranges()) {
            // They change no row, so nothing is lost if they are refused.
            self.write(db, tombstones)?;
        }
        self.unless_failed(|| self.switch_memtable(db, Wait::ForEnd))?;
        // Each run that writes leaves a table in level 0, and closing cancels compaction. So that
        // short runs cannot pile tables up for ever, one that finds too many lets it finish.
        if level0_tables(db) >= options::LEVEL0_TABLES_AT_CLOSE {
            let mut patience = WaitForCompactOptions::default();
            patience.set_timeout(options::CLOSE_WAIT.as_micros() as u64);
            // No data depends on it, and the next run tries again.
            let _ = db.wait_for_compact(&patience);
        }
        Ok(())
    }

    /// Starts another memtable, and flushes this one.
    fn switch_memtable(&self, db: &DB, wait: Wait) -> Result<()> {
        if !self.compactions_held.load(Relaxed) {
            backlog::wait_to_flush(db)?;
        }
        let mut options = FlushOptions::default();
        options.set_wait(wait == Wait::ForEnd);
        match db.flush_opt(&options) {
            // Writes are stopped, which happens just after a switch, so there is nothing to flush.
            Err(error) if wait == Wait::ForStart && error.kind() == ErrorKind::TryAgain => Ok(()),
            outcome => outcome.map_err(convert),
        }
    }

    fn write(&self, db: &DB, batch: WriteBatch) -> Result<Write> {
        self.unless_failed(|| match db.write_opt(batch, &self.write_options) {
            Ok(()) => Ok(Write::Done),
            Err(error) if error.kind() == ErrorKind::Incomplete => Ok(Write::Refused),
            Err(error) => Err(convert(error)),
        })
    }

    /// Runs `change` unless an earlier one has failed, and remembers if it fails.
    fn unless_failed<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => change().map_err(|error| self.failure.get_or_init(|| error).clone()),
        }
    }
}

#[derive(PartialEq, Eq)]
enum Wait {
    ForStart,
    ForEnd,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Prefix;
    use crate::rocks::folder::Folder;

    #[test]
    fn a_slowdown_that_never_ends_refuses_no_batch() {
        let (folder, router) = (tempfile::tempdir().unwrap(), MergeRouter::new());
        let options = RocksOptions { wal: false, ..RocksOptions::default() };
        let mut tuning = options.tuning(&router, &Folder::create(folder.path()).unwrap()).unwrap();
        tuning.create_if_missing(true);
        let db = DB::open(&tuning, &folder).unwrap();
        db.set_options(&[("level0_file_num_compaction_trigger", "1000")]).unwrap();
        let (writer, tracker) = (Writer::new(&options), Tracker::new(0));
        for _ in 0..=options::LEVEL0_TABLES_TO_SLOW {
            db.put("key", "").unwrap();
            writer.sync(&db).unwrap();
        }
        assert!(level0_tables(&db) > options::LEVEL0_TABLES_TO_SLOW);
        assert_eq!(property(&db, properties::ACTUAL_DELAYED_WRITE_RATE), 0);

        let (table, mut batch) = (Prefix::new(b'A'), Batch::new());
        batch.set(table, b"", &vec![0; 1 << 20]);
        for _ in 0..3 {
            writer.submit(&db, &tracker, &router, &batch).unwrap();
        }
        assert!(db.get(table.stored_key(b"")).unwrap().is_some());
    }
}
