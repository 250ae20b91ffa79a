//! What the benchmarks and experiments share.
