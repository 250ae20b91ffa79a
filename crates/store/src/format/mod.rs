//! The bytes of the label and of the rows. Nothing here does I/O, and decoders trust nothing that
//! they are given.

pub(crate) mod accounts;
pub(crate) mod codec;
pub(crate) mod header;
pub(crate) mod keys;
pub(crate) mod label;
pub(crate) mod layout;
pub(crate) mod owner;
pub(crate) mod records;
pub(crate) mod ref_counts;
pub(crate) mod sector;
pub(crate) mod shard;
pub(crate) mod shard_row;
pub(crate) mod stamp;
#[cfg(test)]
mod tests;
pub(crate) mod tree;
pub(crate) mod usage;

/// The bytes that one checksum covers, and the grain of holes.
pub(crate) const BLOCK: u64 = 4096;

/// The checksum that is stored for a block that is known to be lost. Other data can have it too.
pub(crate) const LOST: u32 = 0xbad0_b10c;

pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}
