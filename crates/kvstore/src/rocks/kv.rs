//! The public front: the order of the steps in opening and closing, and who serves each call.

use std::iter;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use rocksdb::statistics::Ticker;
use rocksdb::{DB, properties};

use super::cursor::{Cursor, Reader};
use super::empty::Tracker;
use super::folder::Purpose;
use super::home::Home;
use super::location::Location;
use super::options::{self, RocksOptions};
use super::replay::{Pending, Replay};
use super::rollback::{self, Sealer, Verdict};
use super::seal::Seal;
use super::status::{at, convert, level0_tables, property, to_io, unflushed_bytes};
use super::writer::Writer;
use super::{leftovers, marker, merge};
use crate::prefix::split_stored_key;
use crate::{Batch, Error, KvStats, KvStore, MergeRouter, Prefix, Result, Rows};

/// A [`KvStore`] on RocksDB, in a folder or on BlueFS. A key or a value may have up to 1 GiB.
///
/// Once a write or a sync has failed, all later ones fail with the same error until the store is
/// opened again. Going on could leave a batch missing from the middle.
///
/// Dropping it moves all rows from memory and the log into tables, and records how far the store
/// has come. If its files are damaged after that, opening it fails and undoes nothing.
///
/// # On BlueFS
///
/// The store takes the whole file system, and keeps no file on the host. Unlike a folder, a file
/// system is not locked: while a store is open for writing, open no other on a clone of its
/// [`BlueFs`](crate::bluefs::BlueFs), and do not copy it. Dropping a store that was open for writing ends with
/// [`BlueFs::close`](crate::bluefs::BlueFs::close).
///
/// ```
/// use std::sync::Arc;
///
/// use bluestore_blockdev::sim::SimDevice;
/// use bluestore_kvstore::bluefs::{BlueFs, SUPERBLOCK_BYTES, Volume};
/// use bluestore_kvstore::{Batch, KvStore, Location, MergeRouter, Prefix, RocksKv, RocksOptions};
///
/// let volume = Volume::new(Arc::new(SimDevice::new(8 << 20, 1)), 0, [7; 16], 4096);
/// let fs = BlueFs::mkfs(volume.clone(), &[SUPERBLOCK_BYTES..8 << 20])?;
/// let kv = RocksKv::create(Location::BlueFs(fs), MergeRouter::new(), &RocksOptions::default())?;
/// let mut batch = Batch::new();
/// batch.set(Prefix::new(b'N'), b"ash", b"a tree");
/// kv.submit_sync(&batch)?;
/// drop(kv);
///
/// let fs = BlueFs::mount(volume)?;
/// let kv = RocksKv::open(Location::BlueFs(fs), MergeRouter::new(), &RocksOptions::default())?;
/// assert_eq!(kv.get(Prefix::new(b'N'), b"ash")?.unwrap(), b"a tree");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(derive_more::Debug)]
#[debug("RocksKv({:?})", home.path())]
pub struct RocksKv {
    db: DB,
    router: MergeRouter,
    /// Holds the statistics.
    tuning: rocksdb::Options,
    options: RocksOptions,
    tracker: Tracker,
    /// A reader counts it only when asked, since that means reading the logs again.
    replay: OnceLock<Replay>,
    /// `None` if the store is open only for reading.
    writer: Option<Writer>,
    /// Set by a clean close. It comes after `db`, so that it finds RocksDB closed.
    sealer: Option<Sealer>,
    /// Last, so that the lock outlasts `db`.
    home: Arc<dyn Home>,
}

impl RocksKv {
    /// Makes an empty store in a folder that is missing or empty, or on a BlueFS that has no files.
    pub fn create(
        location: impl Into<Location>,
        router: MergeRouter,
        options: &RocksOptions,
    ) -> Result<Self> {
        let mut home = location.into().vacant()?;
        marker::check_vacant(&*home)?;
        home.begin_writing()?;
        let mut tuning = options.tuning(&router, &*home)?;
        tuning.create_if_missing(true);
        let db = DB::open(&tuning, home.db_path()).map_err(|error| home.open_error(error))?;
        let kv = Self::start(db, home, router, tuning, options);
        marker::write(&*kv.home, &kv.router.name())?;
        Ok(kv)
    }

    /// Opens a store, with the router that it was created with.
    ///
    /// [`Error::Missing`], [`Error::Locked`], [`Error::Foreign`], [`Error::RouterMismatch`] and
    /// [`Error::RolledBack`] leave its files as they were. So does [`Error::Damaged`] for a MANIFEST
    /// that cannot be read or a table that is missing.
    pub fn open(
        location: impl Into<Location>,
        router: MergeRouter,
        options: &RocksOptions,
    ) -> Result<Self> {
        let mut home = location.into().existing(Purpose::Write)?;
        marker::check(&*home, &router)?;
        let tuning = options.tuning(&router, &*home)?;
        let tables_only = rollback::without_logs(&*home, tuning.clone());
        let (tables, verdict) = rollback::open_checked(&*home, &tables_only, options)?;
        let pending = Pending::find(&*home, tables.latest_sequence_number())?;
        drop(tables);
        home.begin_writing()?;
        home.expose_log_gaps()?;
        let db = leftovers::open_making_room(&*home, &tuning)?;
        let mut kv = Self::start(db, home, router, tuning, options);
        kv.replay = pending.after_replay_to(kv.db.latest_sequence_number()).into();
        if verdict == Verdict::RollbackAccepted {
            Seal::remove(&*kv.home)?;
        }
        Ok(kv)
    }

    /// Opens a store without changing any of its files. It has the rows that
    /// [`RocksKv::open`] would find, and submit, sync and compact give [`Error::ReadOnly`].
    ///
    /// Readers can share a store, but not with a writer. After a crash, this replays the
    /// write-ahead log into memory. If a power cut has left a hole in that log, the part before
    /// the hole is first copied to the system's temporary folder.
    pub fn open_read_only(
        location: impl Into<Location>,
        router: MergeRouter,
        options: &RocksOptions,
    ) -> Result<Self> {
        let home = location.into().existing(Purpose::Read)?;
        marker::check(&*home, &router)?;
        let mut tuning = options::for_reading(options.tuning(&router, &*home)?);
        let logs = home.logs_for_reader()?;
        if let Some(logs) = &logs {
            tuning.set_wal_dir(logs);
        }
        let (db, _) = rollback::open_checked(&*home, &tuning, options)?;
        let (tracker, replay) = (Tracker::new(options.empty_range_bytes()), OnceLock::new());
        let (options, writer, sealer, home) = (options.clone(), None, None, home.into());
        Ok(Self { db, router, tuning, options, tracker, replay, writer, sealer, home })
    }

    /// Whether the folder `path` holds a store, whatever its router and whether or not it is open.
    pub fn exists(path: impl AsRef<Path>) -> bool {
        marker::is_in(path.as_ref())
    }

    /// Copies a store that is not open for writing to where [`create`](Self::create) could make one.
    /// The copy is durable, and in a folder is a plain RocksDB database. A failure leaves no file
    /// there, and a crash leaves nothing that [`open`](Self::open) accepts.
    pub fn copy(from: impl Into<Location>, to: impl Into<Location>) -> Result<()> {
        from.into().copy_to(to.into())
    }

    /// [Rewrites](crate::bluefs::BlueFs::rewrite_files) the files of a store that is not open: those
    /// that lack redundancy, and those that have spilled. Returns how many.
    pub fn rewrite_files(fs: &crate::bluefs::BlueFs, keep_spare: u64) -> Result<u64> {
        Ok(fs.rewrite_files(super::env::redundancy_of, keep_spare).map_err(to_io)?)
    }

    /// Lets automatic compactions run, if [`RocksOptions::hold_compactions`] has held them.
    pub fn start_compactions(&self) -> Result<()> {
        self.writer.as_ref().map_or(Ok(()), |writer| writer.start_compactions(&self.db))
    }

    /// Moves all rows from memory into tables, which makes them durable, and waits for that. The
    /// write-ahead logs that held them are removed, or in a folder kept to be overwritten.
    pub fn flush(&self) -> Result<()> {
        self.writer()?.flush(&self.db)?;
        self.home.sync_names().map_err(|error| at(self.home.path(), &error))
    }

    fn start(
        db: DB,
        home: Box<dyn Home>,
        router: MergeRouter,
        tuning: rocksdb::Options,
        options: &RocksOptions,
    ) -> Self {
        let (tracker, writer) = (Tracker::new(options.empty_range_bytes()), Writer::new(options));
        let (options, writer, home) = (options.clone(), Some(writer), home.into());
        let replay = Replay::default().into();
        Self { db, router, tuning, options, tracker, replay, writer, sealer: None, home }
    }

    fn count_replay(&self) -> Result<Replay> {
        let tables = rollback::open_tables(&*self.home, &self.tuning)?;
        let pending = Pending::find(&*self.home, tables.latest_sequence_number())?;
        Ok(pending.after_replay_to(self.db.latest_sequence_number()))
    }

    fn writer(&self) -> Result<&Writer> {
        self.writer.as_ref().ok_or_else(|| Error::ReadOnly { path: self.home.path().into() })
    }
}

impl KvStore for RocksKv {
    fn router(&self) -> &MergeRouter {
        &self.router
    }

    fn get(&self, prefix: Prefix, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let stored = self.db.get_pinned(prefix.stored_key(key)).map_err(convert)?;
        stored.map(|stored| merge::read(&self.router, prefix, key, &stored)).transpose()
    }

    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        let range = prefix.stored_key(first)..prefix.stored_end(end);
        let mut cursor = Cursor::new(&self.db, &self.tracker, range, Reader::User);
        let row = move |(stored_key, stored): (&[u8], &[u8])| {
            let out_of_order = || Error::Damaged { detail: "a key is out of order".into() };
            let (prefix, key) = split_stored_key(stored_key).ok_or_else(out_of_order)?;
            Ok((key.to_vec(), merge::read(&self.router, prefix, key, stored)?))
        };
        // Stepping only when asked spares a caller that stops here the tombstones that follow.
        Box::new(iter::from_fn(move || {
            Some(cursor.next().map_err(convert).transpose()?.and_then(row))
        }))
    }

    fn submit(&self, batch: &Batch) -> Result<()> {
        self.writer()?.submit(&self.db, &self.tracker, &self.router, batch)
    }

    fn sync(&self) -> Result<()> {
        self.writer()?.sync(&self.db)
    }

    fn compact(&self) -> Result<()> {
        self.writer()?.compact(&self.db)
    }

    fn stats(&self) -> KvStats {
        let memory = [
            properties::SIZE_ALL_MEM_TABLES,
            properties::BLOCK_CACHE_USAGE,
            properties::ESTIMATE_TABLE_READERS_MEM,
        ];
        let written = [Ticker::WalFileBytes, Ticker::FlushWriteBytes, Ticker::CompactWriteBytes];
        let replay = self.replay.get_or_init(|| self.count_replay().unwrap_or_default());
        let (filter, background) = match self.writer {
            Some(_) => (
                self.options.filter_bytes(),
                self.options.background_bytes(level0_tables(&self.db)),
            ),
            None => (0, 0),
        };
        KvStats {
            memory_bytes: memory.map(|name| property(&self.db, name)).iter().sum::<u64>()
                + self.tracker.bytes() as u64
                + background,
            bytes_written: written.map(|ticker| self.tuning.get_ticker_count(ticker)).iter().sum(),
            syncs: self.writer.as_ref().map_or(0, Writer::syncs),
            skipped_keys: self.tuning.get_ticker_count(Ticker::NumberIterSkip),
            unflushed_bytes: unflushed_bytes(&self.db, filter),
            replayed_batches: replay.replayed_batches,
            dropped_writes: replay.dropped_writes,
        }
    }
}

impl Drop for RocksKv {
    fn drop(&mut self) {
        if self.writer.as_ref().is_some_and(|writer| writer.finish(&self.db, &self.tracker).is_ok())
        {
            self.sealer = Some(Sealer { home: self.home.clone(), tuning: self.tuning.clone() });
        }
    }
}
