//! What fsck tells its caller.

use std::fmt;
use std::ops::Range;

use crate::{Escaped, Record, Statfs};

/// How much [`Store::fsck`](crate::Store::fsck) reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Depth {
    /// All metadata.
    Metadata,
    /// All data too, from the device and against its checksums.
    Deep,
}

/// What a check or a repair found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// What is wrong, or was.
    pub findings: Vec<Finding>,
    /// The use of space, as counted from the objects.
    pub counted: Statfs,
}

impl Report {
    /// Whether nothing is wrong now.
    pub fn is_clean(&self) -> bool {
        self.findings.iter().all(|finding| finding.mended)
    }
}

/// One thing that is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// What.
    pub problem: Problem,
    /// With which object, if with one: its collection and name.
    pub object: Option<(String, Vec<u8>)>,
    /// Whether a repair can put it right, with the store as it is.
    pub mendable: bool,
    /// Whether the repair put it right.
    pub mended: bool,
}

/// A kind of damage. [`Finding::mendable`] says whether a repair fixes it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Problem {
    /// Space that is allocated and that nothing uses.
    #[error("device bytes {0:?} are allocated but unused")]
    Leaked(Range<u64>),
    /// Space in use that the freelist calls free.
    #[error("device bytes {0:?} are in use but marked free")]
    FalselyFree(Range<u64>),
    /// The freelist cannot be read. Until a repair has rebuilt it, the store takes only removals.
    #[error("the freelist is damaged")]
    DamagedFreelist,
    /// Space did not add up, and no repair has put that right. It may add up now by chance.
    #[error("space has not been repaired since it did not add up")]
    UnrepairedSpace,
    /// The allocator in memory and the freelist disagree.
    #[error("the allocator has {allocator} free bytes and the freelist {freelist}")]
    #[non_exhaustive]
    AllocatorDiffers {
        /// Free bytes by the allocator.
        allocator: u64,
        /// Free bytes by the freelist.
        freelist: u64,
    },
    /// The statistics of the store or of a collection are not the sum over the objects.
    #[error("the space statistics differ from the count")]
    WrongStatistics,
    /// A share's row is missing, damaged, or counts wrongly.
    #[error("share {share} has wrong reference counts")]
    #[non_exhaustive]
    WrongRefCounts {
        /// The share's id.
        share: u64,
    },
    /// A row that counts the users of a cloned extent map is missing, damaged, or counts wrongly.
    #[error("the shared extent map {layer} has wrong reference counts")]
    #[non_exhaustive]
    WrongMapCounts {
        /// The id of that part of the map.
        layer: u64,
    },
    /// An onode's summary does not match the object's other rows.
    #[error("the onode does not match the object's rows")]
    WrongOnode,
    /// An id is in use that would be given out again.
    #[error("id {0} is in use but not reserved")]
    UnreservedId(u64),
    /// Rows that belong to nothing.
    #[error("{count} rows under the prefix {prefix} belong to nothing")]
    #[non_exhaustive]
    OrphanRows {
        /// Their prefix.
        prefix: crate::kvstore::Prefix,
        /// How many, with one owner's id or with one key.
        count: u64,
    },
    /// Objects whose collection has no record. A repair makes one with this name.
    #[error("objects have lost their collection, which is recovered as {0}")]
    LostCollection(String),
    /// Space that two objects hold without sharing it. A repair gives each a copy, unless it cannot
    /// be read, there is no room, or other damage hides what is free. The data is checked at any
    /// [`Depth`].
    #[error("device byte {address} has another owner too")]
    #[non_exhaustive]
    Overlap {
        /// The first such unit of the object.
        address: u64,
    },
    /// Metadata of the object that cannot be decoded. Until the object is removed nobody knows what
    /// it owns, so a repair frees nothing.
    #[error("{0} is damaged")]
    Damaged(Record),
    /// The onode counts more data than the extent map has, so some now reads as zeros. As with
    /// damage, a repair frees nothing while the object is there.
    #[error("{bytes} bytes of data are missing")]
    #[non_exhaustive]
    MissingData {
        /// How much.
        bytes: u64,
    },
    /// Data that does not match its checksum, or that the device cannot read.
    #[error("bad data at offset {offset}")]
    #[non_exhaustive]
    BadData {
        /// The offset in the object of the 4 KiB block, or of the compressed blob.
        offset: u64,
    },
    /// Two onodes with one id, and so with the same data, attributes and omap. A repair gives each
    /// a copy of them.
    #[error("another object has the same id")]
    DuplicateId,
    /// A copy of the label is lost or wrong. The store runs on another.
    #[error("the label at byte {address} of the {} device is damaged", if *.on_db_device { "db" } else { "main" })]
    #[non_exhaustive]
    DamagedLabel {
        /// Where the copy belongs.
        address: u64,
        /// Whether that is on the second device.
        on_db_device: bool,
    },
    /// Space that BlueFS holds, and that an object uses too or that is outside the data area. A repair
    /// moves the object's data away, and its checksums then say whether that is still its own.
    #[error("device bytes {0:?} are BlueFS's, and not free for it to use")]
    MetadataOverlap(Range<u64>),
    /// BlueFS contradicts itself.
    #[error("BlueFS is inconsistent: {0}")]
    #[strum(serialize = "bluefs")]
    BlueFs(String),
}

impl Problem {
    /// The variant's name in snake case. Unlike the message, it never changes.
    pub fn kind(&self) -> &'static str {
        self.into()
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((collection, name)) = &self.object {
            write!(f, "{}/{}: ", Escaped::new(collection.as_bytes()), Escaped::new(name))?;
        }
        write!(f, "{}{}", self.problem, if self.mended { " (repaired)" } else { "" })
    }
}
