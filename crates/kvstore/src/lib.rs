//! Atomic key-value batches with prefix-routed merge operators, on RocksDB or in memory.
//!
//! Keys live in tables, each named by a one-byte [`Prefix`]. Changes are gathered in a [`Batch`]
//! and handed to a [`KvStore`], which applies all of them or none. A *merge* changes a value
//! without reading it; the store's [`MergeRouter`] says what that means under each prefix.
//!
//! ```
//! use bluestore_kvstore::{Batch, Int64Array, KvStore, MemKv, MergeRouter, Prefix};
//!
//! const NAMES: Prefix = Prefix::new(b'N');
//! const COUNTS: Prefix = Prefix::new(b'T');
//! let kv = MemKv::new(MergeRouter::new().with(COUNTS, Int64Array));
//!
//! for name in ["ash", "elm"] {
//!     let mut batch = Batch::new();
//!     batch.set(NAMES, name.as_bytes(), b"a tree");
//!     batch.merge(COUNTS, b"trees", &1i64.to_le_bytes());
//!     kv.submit(&batch)?;
//! }
//! kv.sync()?;
//!
//! assert_eq!(kv.get(COUNTS, b"trees")?.unwrap(), 2i64.to_le_bytes());
//! assert_eq!(kv.scan(NAMES, b"b", None).count(), 1);
//! # Ok::<(), bluestore_kvstore::Error>(())
//! ```
//!
//! | Feature | Adds |
//! |---|---|
//! | `rocksdb` (default) | `RocksKv`, the store in a folder or on [`bluefs`], and `Rescued`, which reads a damaged one. Without it no C++ is compiled. |
//! | `conformance` | `conformance`, the tests that any [`KvStore`] must pass. |

mod batch;
#[cfg(feature = "conformance")]
pub mod conformance;
mod copy_on_write;
mod error;
mod fold;
mod memory;
mod merge;
mod prefix;
#[cfg(feature = "rocksdb")]
mod rocks;
mod store;
mod tuning;

pub use batch::{Batch, Op, Ops};
pub use bluestore_bluefs as bluefs;
pub use copy_on_write::CopyOnWriteKv;
pub use error::{Error, Result, Rollback};
pub use memory::{Access, MemKv};
pub use merge::{BadOperand, BitwiseXor, Int64Array, MergeOperator, MergeRouter};
pub use prefix::Prefix;
#[cfg(feature = "rocksdb")]
pub use rocks::{DamagedFile, Gap, Location, Rescued, RocksKv, RocksOptions};

pub use store::{KvStats, KvStore, Row, Rows};
pub use tuning::RocksTuning;
