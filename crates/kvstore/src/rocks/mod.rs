//! The store on RocksDB.

mod backlog;
mod cursor;
mod empty;
mod env;
mod folder;
mod home;
mod kv;
mod leftovers;
mod location;
mod log_format;
mod manifest;
mod marker;
mod merge;
mod names;
mod on_bluefs;
mod options;
mod replay;
mod rescue;
mod rollback;
mod seal;
mod status;
mod translate;
mod wal;
mod writer;

pub use self::kv::RocksKv;
pub use self::location::Location;
pub use self::options::RocksOptions;
pub use self::rescue::{DamagedFile, Gap, Rescued};
