//! The store on RocksDB.

mod folder;
mod merge;
mod options;
mod scan;
mod translate;
mod wal;

use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{fmt, io};

use parking_lot::Mutex;
use rocksdb::statistics::Ticker;
use rocksdb::{BottommostLevelCompaction, CompactOptions, DB, ErrorKind, properties};
use rocksdb::{WaitForCompactOptions, WriteOptions};

use self::folder::Folder;
pub use self::options::RocksOptions;
use self::translate::Translator;
use crate::{Batch, Error, KvStats, KvStore, MergeRouter, Prefix, Result, Rows};

/// How long a write sleeps while RocksDB catches up with flushes and compactions.
const STALL_RETRY: Duration = Duration::from_millis(1);

#[derive(PartialEq, Eq)]
enum Write {
    Done,
    Stalled,
}

/// A [`KvStore`] in a folder, on RocksDB. A key or a value may have up to 1 GiB.
///
/// Once a write or a sync has failed, all later ones fail with the same error until the store is
/// opened again. Going on could leave a batch missing from the middle.
pub struct RocksKv {
    db: DB,
    router: MergeRouter,
    /// Holds the statistics.
    tuning: rocksdb::Options,
    write_options: WriteOptions,
    wal: bool,
    /// Held through each write, so that none slips in between a failure and its being recorded.
    writer: Mutex<Translator>,
    /// The same for syncs: the kernel tells only one of two racing callers of a lost write.
    syncer: Mutex<()>,
    failure: OnceLock<Error>,
    syncs: AtomicU64,
    /// Last, so that the lock outlasts `db`.
    folder: Folder,
}

impl RocksKv {
    /// Makes an empty store in the folder `path`, which must be missing or empty.
    pub fn create(
        path: impl AsRef<Path>,
        router: MergeRouter,
        options: &RocksOptions,
    ) -> Result<Self> {
        let folder = Folder::create(path.as_ref())?;
        let mut tuning = options.tuning(&router)?;
        tuning.create_if_missing(true);
        let kv = Self::start(folder, router, tuning, options)?;
        kv.folder.mark(&kv.router)?;
        Ok(kv)
    }

    /// Opens the store at `path`, with the router that it was created with.
    ///
    /// [`Error::Missing`], [`Error::Locked`], [`Error::Foreign`] and [`Error::RouterMismatch`]
    /// leave the path as it was.
    pub fn open(
        path: impl AsRef<Path>,
        router: MergeRouter,
        options: &RocksOptions,
    ) -> Result<Self> {
        let folder = Folder::open(path.as_ref(), &router)?;
        wal::expose_gaps(folder.path()).map_err(|error| folder::at(folder.path(), &error))?;
        let tuning = options.tuning(&router)?;
        Self::start(folder, router, tuning, options)
    }

    /// Whether the folder `path` holds a store, whatever its router and whether or not it is open.
    pub fn exists(path: impl AsRef<Path>) -> bool {
        folder::is_marked(path.as_ref())
    }

    fn start(
        folder: Folder,
        router: MergeRouter,
        tuning: rocksdb::Options,
        options: &RocksOptions,
    ) -> Result<Self> {
        let mut write_options = WriteOptions::new();
        write_options.disable_wal(!options.wal);
        // `submit` waits out stalls itself.
        write_options.set_no_slowdown(true);
        Ok(Self {
            db: DB::open(&tuning, folder.path()).map_err(convert)?,
            router,
            tuning,
            write_options,
            wal: options.wal,
            writer: Mutex::default(),
            syncer: Mutex::default(),
            failure: OnceLock::new(),
            syncs: AtomicU64::new(0),
            folder,
        })
    }

    /// Runs `change` unless an earlier one has failed, and remembers if it fails.
    fn unless_failed<T>(&self, change: impl FnOnce() -> Result<T, rocksdb::Error>) -> Result<T> {
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => change().map_err(|error| self.failure.get_or_init(|| convert(error)).clone()),
        }
    }

    fn property(&self, name: impl rocksdb::CStrLike) -> u64 {
        self.db.property_int_value(name).ok().flatten().unwrap_or(0)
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
        scan::rows(&self.db, &self.router, prefix, first, end)
    }

    fn submit(&self, batch: &Batch) -> Result<()> {
        let mut writer = self.writer.lock();
        loop {
            let translated = writer.translate(batch, &self.db, &self.router)?;
            let written =
                self.unless_failed(|| match self.db.write_opt(translated, &self.write_options) {
                    Err(error) if error.kind() == ErrorKind::Incomplete => Ok(Write::Stalled),
                    outcome => outcome.map(|()| Write::Done),
                })?;
            if written == Write::Done {
                return Ok(());
            }
            // A flush or compaction that finds the disk full fails no write: RocksDB would stall
            // them until there is room again. Its other failures come back from the write.
            if self.property(properties::BACKGROUND_ERRORS) > 0 {
                let full = io::Error::new(io::ErrorKind::StorageFull, "RocksDB has no space left");
                return Err(self.failure.get_or_init(|| full.into()).clone());
            }
            std::thread::sleep(STALL_RETRY);
        }
    }

    fn sync(&self) -> Result<()> {
        let _turn = self.syncer.lock();
        self.unless_failed(|| if self.wal { self.db.flush_wal(true) } else { self.db.flush() })?;
        self.syncs.fetch_add(1, Relaxed);
        Ok(())
    }

    fn compact(&self) -> Result<()> {
        self.unless_failed(|| self.db.flush())?;
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        self.db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
        // The C API drops a compaction's status, but a failure stays behind as RocksDB's
        // background error, which this call returns.
        self.db.wait_for_compact(&WaitForCompactOptions::default()).map_err(convert)
    }

    fn stats(&self) -> KvStats {
        let memory = [
            properties::SIZE_ALL_MEM_TABLES,
            properties::BLOCK_CACHE_USAGE,
            properties::ESTIMATE_TABLE_READERS_MEM,
        ];
        let written = [Ticker::WalFileBytes, Ticker::FlushWriteBytes, Ticker::CompactWriteBytes];
        KvStats {
            memory_bytes: memory.map(|name| self.property(name)).iter().sum(),
            bytes_written: written.map(|ticker| self.tuning.get_ticker_count(ticker)).iter().sum(),
            syncs: self.syncs.load(Relaxed),
        }
    }
}

impl Drop for RocksKv {
    /// Each run that writes leaves a table in level 0, and closing cancels compaction. So that
    /// short runs cannot pile tables up for ever, one that finds too many lets compaction finish.
    fn drop(&mut self) {
        let tables = self.property(properties::num_files_at_level(0));
        if tables >= options::LEVEL0_TABLES_AT_CLOSE && self.failure.get().is_none() {
            let mut patience = WaitForCompactOptions::default();
            patience.set_timeout(options::CLOSE_WAIT.as_micros() as u64);
            // No data depends on it, and the next run tries again.
            let _ = self.db.wait_for_compact(&patience);
        }
    }
}

impl fmt::Debug for RocksKv {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RocksKv").field("path", &self.folder.path()).finish_non_exhaustive()
    }
}

/// RocksDB's C API gives a status only as text, so its kind has to be read from that.
fn convert(error: rocksdb::Error) -> Error {
    let text = error.as_ref();
    let kind = match error.kind() {
        ErrorKind::Corruption => return Error::Damaged { detail: error.into_string() },
        ErrorKind::IOError if text.contains("No space left on device") => {
            io::ErrorKind::StorageFull
        }
        ErrorKind::IOError if text.contains("Disk quota exceeded") => io::ErrorKind::QuotaExceeded,
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, error).into()
}
