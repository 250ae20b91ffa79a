//! Reads rows straight out of RocksDB's files, for when they are damaged.
//!
//! RocksDB itself is of little help then. A scan ends at the first bad block, a bad index hides a
//! whole table, and its own repair drops each table that has any damage. The formats here are only
//! those that `options` has it write: no compression, one column family, XXH3 checksums.

mod files;
mod log;
mod manifest;
mod mutation;
mod rescued;
mod table;
mod wire;

pub use self::files::DamagedFile;
pub use self::mutation::Gap;
pub use self::rescued::Rescued;
