//! Builds `librocksdb.a` once per machine, and points cargo at it.
//!
//! It is a library only so that the workspace's `xtask` can call it. Nothing here is an API.

#![forbid(unsafe_code)]

mod compile;
mod config;
mod sources;

#[doc(hidden)]
pub use self::compile::{Library, Optimization};
#[doc(hidden)]
pub use self::config::{include_in_project, write_local_config};
#[doc(hidden)]
pub use self::sources::Sources;
