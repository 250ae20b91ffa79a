//! What the benchmarks and experiments share.

#![forbid(unsafe_code)]

pub mod chart;
mod machine;

pub use machine::describe_machine;
