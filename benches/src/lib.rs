//! What the benchmarks share.

#![forbid(unsafe_code)]

pub mod disk;
pub mod interrupt;
pub mod memory;
pub mod order;
pub mod processor;
mod seconds;
pub mod verdict;

pub use bluestore_cost::describe_machine;
pub use seconds::parse_seconds;
