//! A transactional object store for a raw block device, after Ceph's BlueStore.
//!
//! A [`Store`] holds *collections*, and a collection holds *objects*. An object has a name (any
//! bytes), sparse data, attributes, and an *omap*: an ordered key-value map with a header. A
//! [`Transaction`] changes any objects of one collection, atomically and durably.
//!
//! ```
//! use bluestore::{MkfsOptions, Options, Store, Transaction};
//!
//! # let scratch = tempfile::tempdir()?;
//! # let folder = scratch.path().join("store");
//! Store::mkfs(&folder, 64 << 20, &MkfsOptions::default())?;
//! let store = Store::mount(&folder, &Options::default())?;
//!
//! let mut txn = Transaction::new();
//! txn.create_collection().write("draft", 0, "hello, world").clone_object("draft", "final");
//! store.commit("notes", &txn)?;
//! store.commit("notes", Transaction::new().write("draft", 0, "HELLO"))?;
//!
//! assert_eq!(store.read("notes", "draft", 0, 100)?, "HELLO, world");
//! assert_eq!(store.read("notes", "final", 0, 100)?, "hello, world");
//! store.unmount()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | read several things as of one moment | [`Snapshot`] |
//! | change an object only if nobody else has | [`Transaction::require`], [`Store::version`] |
//! | keep a state of an object, and see what has changed since | [`Transaction::freeze`], [`Store::diff`] |
//! | see and limit what a collection uses | [`Store::usage`], [`Transaction::set_quota`] |
//! | write more than a transaction holds | [`Upload`] |
//! | use an object as a file | [`ObjectFile`] |
//! | call the store from async code | [`AsyncStore`] |
//! | write code once for a store, a snapshot, a served store and a cluster | [`Readable`], [`Writable`] |
//! | send or keep a transaction | [`Transaction::to_bytes`], [`Operation`], [`Recording`] |
//! | run over a device, key-value store, allocator, freelist or commit log of your own | [`Parts`] |
//! | see what each device request is for | [`Store::traffic`], [`Transaction::hint_lifetime`] |

#![forbid(unsafe_code)]

// No module imports from a group above its own.

mod asynchronous;

mod interface;

mod store;

mod fsck;
#[cfg(feature = "rocksdb")]
mod salvage;

mod mount;

mod mkfs;

mod parts;

mod device;

mod health;
mod mover;
mod write;

mod shared;

mod read;

mod collection;

mod cache;
mod id_source;
mod space;

mod format;

mod compression;
mod condition;
mod counters;
mod error;
mod escaped;
mod freeze;
mod handle;
mod id;
mod limits;
mod mount_event;
mod option_name;
mod options;
mod pace;
mod parse;
mod private_file;
mod ranges;
mod workers;

pub use bluestore_allocator as allocator;
pub use bluestore_blockdev as blockdev;
pub use bluestore_freelist as freelist;
pub use bluestore_kvstore as kvstore;
pub use bluestore_kvstore::bluefs;
pub use bluestore_purpose::{CollectionNumber, Lifetime, Purpose, Tag};
pub use bluestore_txn as txn;
pub use bytes::Bytes;

pub use self::asynchronous::{AsyncSnapshot, AsyncStore, AsyncUpload};
pub use self::compression::Compression;
pub use self::condition::{Condition, Incarnation, Version};
pub use self::error::{
    DbDeviceProblem, Error, ErrorKind, Expiry, Mismatch, Record, RemoteCause, Result,
};
pub use self::escaped::Escaped;
pub use self::format::keys::Table;
pub use self::format::label::{DbDevice, DbLayout, Label};
pub use self::freeze::FreezeId;
pub use self::fsck::{Depth, Finding, Problem, Report};
pub use self::health::{Concern, ConcernKind, Health, Severity};
pub use self::interface::{
    Difference, ObjectRequest, ReadReply, ReadRequest, Readable, Sample, SharedData, SharedRange,
    Timing, Upload, Writable, WriteRequest,
};
pub use self::limits::{FORMAT_VERSION, Limit};
#[cfg(feature = "rocksdb")]
pub use self::mkfs::Backing;
pub use self::mount_event::MountEvent;
pub use self::mover::{DefragEffort, Defragged};
pub use self::options::{CommitMode, MkfsOptions, Options};
pub use self::pace::Pace;
pub use self::parse::parse_size;
pub use self::parts::{Parts, merge_router};
pub use self::read::{Entry, Page, Placement, Query, Read};
#[cfg(feature = "rocksdb")]
pub use self::salvage::Damage;
pub use self::space::{CollectionUsage, Statfs};
pub use self::store::{
    BackgroundDefrag, BackgroundScrub, ChangedRange, CollectionStat, Commit, Lineage, Moment,
    ObjectFile, Scrub, ScrubPosition, Scrubbed, Snapshot, Stat, Store,
};
#[cfg(feature = "rocksdb")]
pub use self::store::{IfNotBlank, Salvage, Verdict};
pub use self::write::{FinishedUpload, Operation, Recording, Transaction, UploadId};

#[cfg(doctest)]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
struct Readme;
