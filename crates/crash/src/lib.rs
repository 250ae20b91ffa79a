//! Cuts the power under a store, again and again, and checks what is left.
//!
//! A [`Harness`] runs a seeded [`Workload`] through the real store, on a simulated device and
//! key-value store that lose power together. Every answer is held against a [`Model`]. After each
//! cut a [`History`] checks that every collection is as some prefix of its transactions left it,
//! that the prefix has all the acknowledged ones, and that a deep fsck is clean.
//!
//! ```
//! use bluestore::allocator::AllocatorKind;
//! use bluestore_crash::Harness;
//!
//! let harness = Harness::new()
//!     .allocator(|geometry| AllocatorKind::Tree.build(geometry)) // or your own
//!     .options(|options| options.engine.discard = true);
//! let tally = harness.cut_at_random(7, 10)?;
//! assert_eq!(tally.cuts(), 10);
//! # Ok::<(), bluestore_crash::Failure>(())
//! ```
//!
//! With the feature `rocksdb`, [`Harness::kv`] puts real RocksDB in place of the simulated one.
//! The workload, the model and the history also work without the harness, on any store.

#![forbid(unsafe_code)]

mod crowd;
mod driver;
mod failure;
mod full;
mod harness;
mod hasty;
mod history;
mod kv_kind;
mod model;
mod probe;
mod rig;
mod setup;
mod stall;
mod step;
mod tally;
mod trial;
mod watchdog;
mod witness;
mod workload;

pub use failure::{Failure, Violation};
pub use harness::Harness;
pub use history::{History, Ticket};
pub use kv_kind::KvKind;
pub use model::{Model, Refusal};
pub use step::{Change, Data, Name, Op, Step, transaction};
pub use tally::Tally;
pub use workload::Workload;
