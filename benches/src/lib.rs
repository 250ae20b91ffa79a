//! What the benchmarks and experiments share.

#![forbid(unsafe_code)]

pub mod chart;
pub mod disk;
pub mod interrupt;
mod machine;
pub mod memory;
pub mod order;
mod seconds;
pub mod verdict;

pub use machine::describe_machine;
pub use seconds::parse_seconds;
