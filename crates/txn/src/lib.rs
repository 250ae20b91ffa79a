//! Ordered, atomic, durable transactions over a block device and a key-value store.
//!
//! This crate knows nothing of objects. A [`Transaction`] is a key-value batch, *direct* writes to
//! space that nothing points to yet, *deferred* writes that may overwrite live data, and extents to
//! release. An [`OpSequencer`] commits its transactions in submission order, and the [`Engine`]
//! commits those of all sequencers in groups. After a power cut, each sequencer's transactions are
//! there up to some point, every acknowledged one included.
//!
//! ```
//! use std::sync::Arc;
//!
//! use bluestore_txn::blockdev::{FileDevice, FileOptions};
//! use bluestore_txn::kvstore::{KvStore, MemKv, MergeRouter, Prefix};
//! use bluestore_txn::{CommitMode, Engine, Options, Transaction};
//!
//! # let file = tempfile::NamedTempFile::new()?;
//! # file.as_file().set_len(1 << 20)?;
//! # let path = file.path();
//! const INDEX: Prefix = Prefix::new(b'I');
//! let device = Arc::new(FileDevice::open(path, &FileOptions::default())?);
//! let kv = Arc::new(MemKv::new(MergeRouter::new()));
//! let (commit, options) = (CommitMode::KvLog, Options::default());
//! let engine = Engine::open(device, kv.clone(), commit, &options, |_freed| Ok(()))?;
//!
//! let mut txn = Transaction::new();
//! txn.write_direct(8192, vec![7; 4096].into());
//! txn.batch_mut().set(INDEX, b"sevens", &8192u64.to_le_bytes());
//! engine.sequencer().submit(txn)?.wait()?;
//!
//! engine.close()?;
//! assert!(kv.get(INDEX, b"sevens")?.is_some());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The key prefixes `J` (the journal's head), `K` (a custom log's rows) and `L` (deferred writes)
//! belong to the engine, and a batch that uses one is refused.
//!
//! How a group becomes durable is up to a [`CommitLog`], which can be your own. With the
//! `conformance` feature, one line tests it.

#![forbid(unsafe_code)]

// No module imports from a group above its own.

#[cfg(feature = "conformance")]
pub mod conformance;

mod engine;
mod op_sequencer;
mod threads;

mod pipeline;

mod events;

// The stages.
mod admission;
mod commit;
mod deferred;
mod io;
mod release;

mod context;
mod sequencer;

mod error;
mod metrics;
mod options;
mod seq;
mod state;
mod transaction;
mod urgency;
mod write;

pub use bluestore_blockdev as blockdev;
pub use bluestore_kvstore as kvstore;
pub use bytes::Bytes;
pub use commit::{
    CommitLog, CommitMode, Downstream, Group, LOG_PREFIX, LogFactory, LogParts, Recovery, Worker,
    check_journal, salvage_journal,
};
pub use context::TransContext;
pub use engine::Engine;
pub use error::{BoxError, Error, Result};

pub use metrics::{ChromeTrace, Latency, Metrics, Timeline, Tracer};
pub use op_sequencer::{Commit, OpSequencer, Queued, ReadPin};
pub use options::Options;
pub use seq::Seq;
pub use state::State;
pub use transaction::{Haste, RESERVED_PREFIXES, Transaction};
pub use write::{Write, WriteCheck};
