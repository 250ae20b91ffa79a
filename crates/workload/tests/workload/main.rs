//! Traces as they are read, and workloads as they run on a store in memory.

mod running;
mod traces;
