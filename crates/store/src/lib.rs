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
//! To run over a device, key-value store, allocator or freelist of your own, see [`Parts`].

#![forbid(unsafe_code)]

mod ahead;
mod cache;
mod collection;
mod compression;
mod counters;
mod error;
mod expand;
mod format;
mod fsck;
mod ids;
mod inspect;
mod layer;
mod limits;
mod mount;
mod options;
mod page;
mod read;
mod shard;
mod sharing;
mod size;
mod space;
mod split;
mod stage;
mod store;
mod transaction;
mod trimmer;
mod upload;
mod view;

pub use bluestore_allocator as allocator;
pub use bluestore_blockdev as blockdev;
pub use bluestore_freelist as freelist;
pub use bluestore_kvstore as kvstore;
pub use bluestore_txn as txn;
pub use bytes::Bytes;

pub use self::compression::Compression;
pub use self::error::{Error, ErrorKind, Escaped, Record, Result};
pub use self::format::label::{FORMAT_VERSION, Label};
pub use self::fsck::{Depth, Finding, Problem, Report};
pub use self::inspect::{Placement, Statfs};
pub use self::limits::Limit;
pub use self::mount::{Parts, merge_router};
pub use self::options::{CommitMode, MkfsOptions, Options};
pub use self::page::{Page, Query};
pub use self::read::{CollectionStat, Entry, Read, Stat};
pub use self::size::parse_size;
pub use self::store::{Commit, Store};
pub use self::transaction::Transaction;
pub use self::upload::Upload;

#[cfg(doctest)]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
struct Readme;
