//! A RocksDB `Env` whose files are on BlueFS.
//!
//! RocksDB calls `shim.cc`, which forwards through `ffi` to [`FileSystem`].

mod ffi;
mod file_system;
mod output;

pub(super) use self::ffi::new_env;
pub(super) use self::file_system::FileSystem;
pub(super) use self::output::{create_file, redundancy_of};
