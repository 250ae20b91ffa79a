use std::ops::Range;

/// The result of a call to an allocator.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Public as [`Geometry::MAX_BLOCKS`](crate::Geometry::MAX_BLOCKS), which says why.
pub(crate) const MAX_BLOCKS: u64 = 1 << 36;

/// Why an allocator refused a call. All numbers are bytes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Too little is free, or too little of it in whole, aligned units.
    #[error("no space for {wanted} bytes: {free} are free{}",
        if free >= wanted { ", but not in whole aligned units" } else { "" })]
    NoSpace {
        /// The length of the request.
        wanted: u64,
        /// All free space, aligned or not.
        free: u64,
    },
    /// Some of a released extent was free already.
    #[error("double free: some of bytes {0:?} are free already")]
    DoubleFree(Range<u64>),
    /// Some of an extent to be removed from the free space was not free.
    #[error("some of bytes {0:?} are not free")]
    NotFree(Range<u64>),
    /// An extent starts or ends inside a block.
    #[error("bytes {extent:?} are not whole blocks of {block_size}")]
    Misaligned {
        /// The extent as given.
        extent: Range<u64>,
        /// The device's block size.
        block_size: u64,
    },
    /// An extent ends past the device, or before its own start.
    #[error("bytes {extent:?} are not a range within the device's {size}")]
    OutOfRange {
        /// The extent as given.
        extent: Range<u64>,
        /// The device's size.
        size: u64,
    },
    /// A request's unit is not a power of two, or is less than a block.
    #[error("the unit {unit} is not a power of two of at least the block size, {block_size}")]
    BadUnit {
        /// The unit as given.
        unit: u64,
        /// The device's block size.
        block_size: u64,
    },
    /// A request is not for whole units.
    #[error("the length {len} is not a multiple of the unit, {unit}")]
    BadLength {
        /// The length as given.
        len: u64,
        /// The request's unit.
        unit: u64,
    },
    /// A request's longest extent would not hold one unit.
    #[error("the maximum extent {max_extent} is less than the unit, {unit}")]
    BadMaxExtent {
        /// The maximum as given.
        max_extent: u64,
        /// The request's unit.
        unit: u64,
    },
    /// A block size is not a power of two.
    #[error("the block size {0} is not a power of two")]
    BadBlockSize(u64),
    /// A device has no whole block, or more than [`Geometry::MAX_BLOCKS`](crate::Geometry::MAX_BLOCKS).
    #[error(
        "a device of {size} bytes does not have between 1 and {MAX_BLOCKS} blocks of {block_size}"
    )]
    BadSize {
        /// The size as given.
        size: u64,
        /// The block size as given.
        block_size: u64,
    },
    /// An allocator from outside this crate failed in a way of its own.
    #[error("{0}")]
    Other(String),
}
