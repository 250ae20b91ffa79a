//! BlueFS on simulated devices, through its public interface.

// A list of extents often has just one.
#![allow(clippy::single_range_in_vec_init)]

mod cuts;
mod hooked;
mod model;
mod rig;
mod specimen;
mod workload;

mod compaction;
mod damage;
mod failures;
mod files;
mod format;
mod garbage;
mod log;
mod mkfs;
mod power_cuts;
mod redundancy;
mod rewrite;
mod space;
mod two_devices;
