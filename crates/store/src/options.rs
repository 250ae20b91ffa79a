//! What is chosen at each mount, and what once at mkfs.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;
use strum::VariantNames;

use crate::allocator::AllocatorKind;
use crate::blockdev::FileOptions;
use crate::kvstore::RocksTuning;
use crate::option_name::OptionName;
use crate::parse::{by_name, parse_size};
use crate::{Compression, Error, ErrorKind, Result, txn};

/// How a store is mounted. Start from `default()`, and set fields or call [`set`](Self::set).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The memory for all caches, RocksDB, I/O buffers and snapshots. With 0, every read goes below.
    /// The key-value store of [`Parts`](crate::Parts) has its size already; the most that it has
    /// used counts against this.
    pub cache_size: u64,
    /// Whether data is cached too, or only metadata.
    pub cache_data: bool,
    /// Which allocator hands out space, unless [`Parts`](crate::Parts) brings one.
    pub allocator: AllocatorKind,
    /// Writes of up to 64 KiB are cut from a run of free space, so that they lie side by side. This
    /// is the longest run that is looked for. With 0, the allocator sees each write by itself.
    pub allocate_ahead: u64,
    /// Logs each call of the allocator to this file, for replay on another.
    pub record_allocations: Option<PathBuf>,
    /// Writes each transaction to this new file, as a [`Recording`](crate::Recording). Writers then
    /// take turns to stage.
    pub record_transactions: Option<PathBuf>,
    /// Whether that file gets data and values, or only their lengths. It always gets names and keys.
    pub record_data: bool,
    /// Compression for collections that set none. `None` takes what mkfs was given.
    pub compression: Option<Compression>,
    /// Writes shorter than this are deferred. `None` is 0 on flash and 64 KiB on disks.
    pub prefer_deferred_size: Option<u64>,
    /// An object with more data than this is cut a step of this size at a time, with other writers
    /// in between, and is freed that way in the background once it is removed. Both are atomic.
    pub step_size: u64,
    /// A request to a device that takes longer counts as [slow](crate::ConcernKind::SlowIo).
    pub slow_io: Duration,
    /// Where the store's db device is, if it is no longer where the label says. A mount for writing
    /// records the new path.
    pub db_device: Option<PathBuf>,
    /// Confirms that the store was moved or restored, not copied, and so may take over its db device
    /// and the device that its `block` is a link to. It is needed once.
    pub adopt_devices: bool,
    /// Mount even if the device and the key-value store are of different ages, or RocksDB's files
    /// or the journal have lost changes. The key-value store is believed: objects that it lacks are gone, and data
    /// that the device lacks fails its checksum. One such mount makes the two a pair again.
    pub accept_mismatch: bool,
    /// Write no byte, and refuse all changes. What a crash left unfinished is recovered in memory.
    /// The devices may be read-only, and any number of such mounts can share them.
    pub read_only: bool,
    /// How a device that is given by its path is opened. That of [`Parts`](crate::Parts) is open already.
    pub device: FileOptions,
    /// RocksDB's own options, from their text. The key-value store of
    /// [`Parts::new`](crate::Parts::new) is open already.
    pub rocksdb_options: RocksTuning,
    /// How transactions are committed.
    pub engine: txn::Options,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_size: 512 << 20,
            cache_data: true,
            allocator: AllocatorKind::default(),
            allocate_ahead: 1 << 20,
            record_allocations: None,
            record_transactions: None,
            record_data: false,
            compression: None,
            prefer_deferred_size: None,
            step_size: 128 << 20,
            slow_io: Duration::from_secs(5),
            db_device: None,
            adopt_devices: false,
            accept_mismatch: false,
            read_only: false,
            device: FileOptions::default(),
            rocksdb_options: RocksTuning::default(),
            engine: txn::Options::default(),
        }
    }
}

const SIZE: &str = "a size such as 64k or 1G";
const FLAG: &str = "true or false";
const COUNT: &str = "a number from 1 to 65535";
const THREADS: &str = "a number from 1 to 255";
const ALLOCATORS: &str = "stupid, bitmap, tree or hybrid";
const ALGORITHMS: &str = "none, lz4 or zstd";
const ROCKSDB: &str = "options such as write_buffer_size=64M;max_background_jobs=4";
const FILE: &str = "a file name";

/// Sets `field`, or says what was expected.
fn put<T>(field: &mut T, value: Option<T>, expected: &'static str) -> Result<(), &'static str> {
    value.map(|value| *field = value).ok_or(expected)
}

fn size(text: &str) -> Option<u64> {
    parse_size(text).ok()
}

fn millis(text: &str) -> Option<Duration> {
    text.parse::<u32>().ok().map(|millis| Duration::from_millis(millis.into()))
}

fn path(text: &str) -> Option<PathBuf> {
    (!text.is_empty()).then(|| text.into())
}

/// A number from 1 to the largest `Bound`.
fn count<Bound: FromStr + Into<usize>, T: TryFrom<usize>>(text: &str) -> Option<T> {
    let count: usize = text.parse::<Bound>().ok()?.into();
    T::try_from(count).ok().filter(|_| count > 0)
}

fn flag(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

impl Options {
    /// Sets an option by name, as the command line's `-o name=value` does.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let option = name.parse().map_err(|_| ErrorKind::UnknownOption(name.to_owned()))?;
        if let OptionName::RocksdbOptions = option {
            // This error says which of them is wrong, and why.
            value.parse::<RocksTuning>()?;
        }
        self.parse(option, value).map_err(|expected| Error::bad_value(name, value, expected))
    }

    /// The names that [`set`](Self::set) knows.
    pub fn names() -> Vec<&'static str> {
        OptionName::VARIANTS.to_vec()
    }

    fn parse(&mut self, name: OptionName, text: &str) -> Result<(), &'static str> {
        use OptionName::*;
        let Self { device, engine, .. } = self;
        match name {
            AcceptMismatch => put(&mut self.accept_mismatch, flag(text), FLAG),
            AdoptDevices => put(&mut self.adopt_devices, flag(text), FLAG),
            AllocateAhead => put(&mut self.allocate_ahead, size(text), SIZE),
            Allocator => put(&mut self.allocator, text.parse().ok(), ALLOCATORS),
            Backend => put(&mut device.backend, text.parse().ok(), "aio or io_uring"),
            Buffered => put(&mut device.buffered, flag(text), FLAG),
            CacheData => put(&mut self.cache_data, flag(text), FLAG),
            CacheSize => put(&mut self.cache_size, size(text), SIZE),
            Compression => put(&mut self.compression, text.parse().ok().map(Some), ALGORITHMS),
            DbDevice => put(&mut self.db_device, path(text).map(Some), FILE),
            DeferredBatchOps => put(&mut engine.deferred_batch_ops, count::<u16, _>(text), COUNT),
            Discard => put(&mut engine.discard, flag(text), FLAG),
            FinalizeThreads => put(&mut engine.finalize_threads, count::<u8, _>(text), THREADS),
            FinisherThreads => put(&mut engine.finisher_threads, count::<u8, _>(text), THREADS),
            GatherBytes => put(&mut engine.gather_bytes, size(text), SIZE),
            MaxDelayMs => put(&mut engine.max_delay, millis(text), "milliseconds"),
            PreferDeferredSize => put(&mut self.prefer_deferred_size, size(text).map(Some), SIZE),
            QueueDepth => put(&mut device.queue_depth, count::<u16, _>(text), COUNT),
            ReadOnly => put(&mut self.read_only, flag(text), FLAG),
            RecordAllocations => put(&mut self.record_allocations, path(text).map(Some), FILE),
            RecordData => put(&mut self.record_data, flag(text), FLAG),
            RecordTransactions => put(&mut self.record_transactions, path(text).map(Some), FILE),
            RocksdbOptions => put(
                &mut self.rocksdb_options,
                text.parse().ok().filter(|_| !text.is_empty()),
                ROCKSDB,
            ),
            SlowIoMs => put(&mut self.slow_io, millis(text), "milliseconds"),
            StepSize => put(&mut self.step_size, size(text), SIZE),
            SyncSubmit => put(&mut engine.sync_submit, flag(text), FLAG),
            ThrottleBytes => put(&mut engine.throttle_bytes, size(text), SIZE),
            ThrottleDeferredBytes => put(&mut engine.throttle_deferred_bytes, size(text), SIZE),
        }
    }
}

/// Where transactions become durable.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, serde::Deserialize, strum::Display,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum CommitMode {
    /// In a ring on the device, with one flush for each group.
    #[default]
    Journal,
    /// In the key-value store's write-ahead log, after a flush of the device, as BlueStore does.
    /// As text it is `rocksdb`.
    #[serde(rename = "rocksdb")]
    #[strum(serialize = "rocksdb")]
    KvLog,
}

impl FromStr for CommitMode {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        by_name("commit mode", &[Self::Journal, Self::KvLog], name)
    }
}

/// What is fixed when a store is made. Start from `default()` and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MkfsOptions {
    /// A second, faster device or file for the journal and the metadata. What does not fit there
    /// goes to the main device.
    pub db_device: Option<PathBuf>,
    /// Where transactions become durable.
    pub commit: CommitMode,
    /// The journal's size: a multiple of 64 KiB, up to 1 GiB. `None` is a sixteenth of the device,
    /// up to 32 MiB.
    pub journal_size: Option<u64>,
    /// The least space that is ever allocated: a power of two from 4 KiB to 64 KiB.
    pub allocation_unit: u64,
    /// Compression for mounts and collections that set none.
    pub compression: Compression,
    /// Write zeros over the whole device, so that a filesystem under it allocates nothing later.
    pub prefill: bool,
    /// Replace the store in a folder, or overwrite a device that is not blank. One in use is refused
    /// all the same, and so is a key-value store of [`Parts`](crate::Parts) that holds a store.
    pub force: bool,
    /// How a device that is given by its path is opened.
    pub device: FileOptions,
}

impl Default for MkfsOptions {
    fn default() -> Self {
        Self {
            db_device: None,
            commit: CommitMode::default(),
            journal_size: None,
            allocation_unit: 4096,
            compression: Compression::default(),
            prefill: false,
            force: false,
            device: FileOptions::default(),
        }
    }
}
