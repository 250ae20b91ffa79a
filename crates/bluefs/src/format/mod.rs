//! The bytes on the device. Integers are little-endian, and checksums are XXH3-64.

pub(crate) mod op;
pub(crate) mod record;
pub(crate) mod sector;
pub(crate) mod shape;
pub(crate) mod snapshot;
pub(crate) mod superblock;
mod wire;

pub(crate) use wire::{EXTENT_BYTES, checksum};

/// The longest name that a file may have.
pub const MAX_NAME_BYTES: usize = 1024;

/// The most file data that one checksum in a record covers.
pub(crate) const MAX_CHECKED_BYTES: u64 = 256 << 10;
