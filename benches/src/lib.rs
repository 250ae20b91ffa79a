//! What the benchmarks and experiments share.

#![forbid(unsafe_code)]

pub mod chart;
pub mod interrupt;
mod machine;
pub mod verdict;

pub use machine::describe_machine;
