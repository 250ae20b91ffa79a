//! What can go wrong.

use std::ops::Range;

/// The result of a freelist call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a freelist call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The key-value store failed.
    #[error(transparent)]
    Kv(#[from] bluestore_kvstore::Error),

    /// The key-value store holds no freelist.
    #[error("the key-value store holds no freelist")]
    Missing,

    /// The block size is not a power of two.
    #[error("the block size, {block_size}, is not a power of two")]
    BadBlockSize {
        /// The block size in bytes.
        block_size: u64,
    },

    /// The size is under one block, or so near 2^64 that the bitmap would end past it.
    #[error("a freelist cannot cover {size} bytes in blocks of {block_size}")]
    BadSize {
        /// The size in bytes.
        size: u64,
        /// The block size in bytes.
        block_size: u64,
    },

    /// A freelist was asked to shrink.
    #[error("the freelist covers {size} bytes and cannot shrink to {wanted}")]
    Shrink {
        /// Its size in bytes.
        size: u64,
        /// The size asked for.
        wanted: u64,
    },

    /// An extent starts or ends inside a block.
    #[error("extent {extent:?} is not made of whole blocks of {block_size} bytes")]
    Misaligned {
        /// The extent.
        extent: Range<u64>,
        /// The block size in bytes.
        block_size: u64,
    },

    /// An extent ends before it starts, or past the size.
    #[error("extent {extent:?} is not within the freelist's {size} bytes")]
    OutOfRange {
        /// The extent.
        extent: Range<u64>,
        /// The freelist's size in bytes.
        size: u64,
    },

    /// A row that gives the freelist's shape is absent, malformed or at odds with the others.
    #[error("the freelist is damaged: its `{field}` is missing or invalid")]
    BadField {
        /// The row's key.
        field: &'static str,
    },

    /// A row of the bitmap has a key that names no segment, or a value of the wrong length.
    #[error("the freelist is damaged: bitmap row {key:02x?} has an invalid key or length")]
    BadRow {
        /// The row's key.
        key: Vec<u8>,
    },
}

impl Error {
    /// Whether the freelist's rows are bad, rather than the call or the storage under them.
    pub fn is_damage(&self) -> bool {
        use bluestore_kvstore::Error::BadMerge;
        matches!(self, Self::BadField { .. } | Self::BadRow { .. } | Self::Kv(BadMerge { .. }))
    }
}
