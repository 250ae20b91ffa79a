//! What is chosen at each mount, and what once at mkfs.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;

use crate::allocator::AllocatorKind;
use crate::blockdev::FileOptions;
use crate::{Compression, Error, ErrorKind, Result, parse_size, txn};

/// How a store is mounted. Start from `default()`, and set fields or call [`set`](Self::set).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The memory for all caches, RocksDB's included. With 0, every read goes below. The key-value
    /// store of [`Parts`](crate::Parts) has its size already; what it uses counts against this.
    pub cache_size: u64,
    /// Whether data is cached too, or only metadata.
    pub cache_data: bool,
    /// Which allocator hands out space, unless [`Parts`](crate::Parts) brings one.
    pub allocator: AllocatorKind,
    /// Single units are cut from pieces of this size, so that they lie side by side. With 0,
    /// or with an allocator from [`Parts`](crate::Parts), the allocator sees each by itself.
    pub allocate_ahead: u64,
    /// Logs each call of the allocator to this file, for replay on another.
    pub record_allocations: Option<PathBuf>,
    /// Compression for collections that set none. `None` takes what mkfs was given.
    pub compression: Option<Compression>,
    /// Writes shorter than this are deferred. `None` is 0 on flash and 64 KiB on disks.
    pub prefer_deferred_size: Option<u64>,
    /// How the device of a store's folder is opened. That of [`Parts`](crate::Parts) is open already.
    pub device: FileOptions,
    /// How transactions are committed.
    pub engine: txn::Options,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_size: 512 << 20,
            cache_data: true,
            allocator: AllocatorKind::default(),
            allocate_ahead: 256 << 10,
            record_allocations: None,
            compression: None,
            prefer_deferred_size: None,
            device: FileOptions::default(),
            engine: txn::Options::default(),
        }
    }
}

/// An option's name, the values that it takes, and how to set it.
type Setter = (&'static str, &'static str, fn(&mut Options, &str) -> Option<()>);

const SIZE: &str = "a size such as 64k or 1G";
const FLAG: &str = "true or false";
const COUNT: &str = "a number from 1 to 65535";
const THREADS: &str = "a number from 1 to 255";

const SETTERS: &[Setter] = &[
    ("allocate_ahead", SIZE, |o, v| put(&mut o.allocate_ahead, size(v))),
    ("allocator", "stupid, bitmap, tree or hybrid", |o, v| put(&mut o.allocator, v.parse().ok())),
    ("backend", "aio or io_uring", |o, v| put(&mut o.device.backend, v.parse().ok())),
    ("buffered", FLAG, |o, v| put(&mut o.device.buffered, flag(v))),
    ("cache_data", FLAG, |o, v| put(&mut o.cache_data, flag(v))),
    ("cache_size", SIZE, |o, v| put(&mut o.cache_size, size(v))),
    ("compression", "none, lz4 or zstd", |o, v| put(&mut o.compression, v.parse().ok().map(Some))),
    ("deferred_batch_ops", COUNT, |o, v| put(&mut o.engine.deferred_batch_ops, count::<u16, _>(v))),
    ("discard", FLAG, |o, v| put(&mut o.engine.discard, flag(v))),
    ("finalize_threads", THREADS, |o, v| put(&mut o.engine.finalize_threads, count::<u8, _>(v))),
    ("finisher_threads", THREADS, |o, v| put(&mut o.engine.finisher_threads, count::<u8, _>(v))),
    ("gather_bytes", SIZE, |o, v| put(&mut o.engine.gather_bytes, size(v))),
    ("max_delay_ms", "milliseconds", |o, v| put(&mut o.engine.max_delay, millis(v))),
    ("prefer_deferred_size", SIZE, |o, v| put(&mut o.prefer_deferred_size, size(v).map(Some))),
    ("queue_depth", COUNT, |o, v| put(&mut o.device.queue_depth, count::<u16, _>(v))),
    ("record_allocations", "a file name", |o, v| put(&mut o.record_allocations, path(v).map(Some))),
    ("sync_submit", FLAG, |o, v| put(&mut o.engine.sync_submit, flag(v))),
    ("throttle_bytes", SIZE, |o, v| put(&mut o.engine.throttle_bytes, size(v))),
    ("throttle_deferred_bytes", SIZE, |o, v| put(&mut o.engine.throttle_deferred_bytes, size(v))),
];

fn put<T>(field: &mut T, value: Option<T>) -> Option<()> {
    value.map(|value| *field = value)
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
        let setter = SETTERS.iter().find(|setter| setter.0 == name);
        let (_, expected, set) = setter.ok_or_else(|| ErrorKind::UnknownOption(name.to_owned()))?;
        set(self, value).ok_or_else(|| Error::bad_value(name, value, expected))
    }

    /// The names that [`set`](Self::set) knows.
    pub fn names() -> Vec<&'static str> {
        SETTERS.iter().map(|setter| setter.0).collect()
    }
}

/// Where transactions become durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, strum::Display)]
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

/// The one of `all` that displays as `name`.
pub(crate) fn by_name<T: Copy + ToString>(what: &str, all: &[T], name: &str) -> Result<T> {
    let names = || all.iter().map(T::to_string);
    let index = names().position(|known| known == name);
    let unknown = || Error::bad_value(what, name, names().collect::<Vec<_>>().join(" or "));
    index.map(|index| all[index]).ok_or_else(unknown)
}

/// What is fixed when a store is made. Start from `default()` and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MkfsOptions {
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
    /// How the device of a store's folder is opened.
    pub device: FileOptions,
}

impl Default for MkfsOptions {
    fn default() -> Self {
        Self {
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
