//! Cuts the power under a store, again and again, and checks what is left.
//!
//! A [`Harness`] runs a seeded [`Workload`] through the real store, on a simulated device and
//! key-value store that lose power together. Every answer is compared with a [`Model`]. After each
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
//! Each of the five parts can be your own: allocator, device, key-value store, freelist and commit log.
//! With the feature `rocksdb`, [`Harness::kv`] puts real RocksDB in place of the simulated one.
//! The workload, the model and the history also work without the harness, on any store.

#![forbid(unsafe_code)]

mod crowd;
mod driver;
mod full;
mod harness;
mod history;
mod lifo;
mod model;
mod outcome;
mod own_parts;
mod probe;
mod rig;
mod setup;
mod stall;
mod step;
mod trial;
mod watchdog;
mod workload;

pub use harness::Harness;
pub use history::{History, Ticket};
pub use model::{Model, Refusal};
pub use outcome::{Failure, Tally, Violation};
pub use rig::KvKind;
pub use step::{Data, Name, ObjectOp, Op, Place, Restore, Step, transaction};

pub use workload::Workload;
