//! Work for a [`Store`](bluestore::Store) on any parts: block traces, YCSB and random overwrites.
//!
//! A [`Workload`] is two streams of operations: those that load the store, and those to measure.
//! [`run`] plays a stream on a store, and leaves what it wrote there.
//!
//! ```
//! use std::sync::Arc;
//!
//! use bluestore::blockdev::sim::SimDevice;
//! use bluestore::kvstore::MemKv;
//! use bluestore::{MkfsOptions, Options, Parts, Store, merge_router};
//! use bluestore_workload::{Target, Workload, Ycsb, YcsbMix, run};
//!
//! let (device, kv) = (Arc::new(SimDevice::new(8 << 20, 1)), Arc::new(MemKv::new(merge_router())));
//! Store::mkfs_on(Parts::new(device.clone(), kv.clone()), &MkfsOptions::default())?;
//! let store = Store::mount_on(Parts::new(device, kv), &Options::default())?;
//!
//! let target = Target::create(&store, ["records"])?;
//! let workload = Ycsb::new(YcsbMix::A, 100, 1000)?;
//! run(&store, workload.load(&target), 16)?;
//! let tally = run(&store, workload.ops(&target).take(500), 16)?;
//! assert_eq!(tally.reads.len() + tally.writes.len(), 500);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | Workload | Operations |
//! |---|---|
//! | [`Replay`] | those of a file: a [block trace](trace), or a store's [`Recording`](bluestore::Recording) |
//! | [`Ycsb`] | YCSB's core workloads A to F |
//! | [`Overwrite`] | random overwrites of a working set, evenly or with a hot part |

#![forbid(unsafe_code)]

mod error;
mod in_flight;
mod overwrite;
mod payload;
mod replay;
mod run;
mod tally;
pub mod trace;
mod workload;
mod ycsb;
mod zipf;

pub use self::error::{Error, Result};
pub use self::in_flight::{Ended, InFlight};
pub use self::overwrite::Overwrite;
pub use self::payload::Data;
pub use self::replay::Replay;
pub use self::run::run;
pub use self::tally::Tally;
pub use self::workload::{Op, Ops, Target, Workload, name_of};
pub use self::ycsb::{Ycsb, YcsbMix};
