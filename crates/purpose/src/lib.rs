//! What an allocation or a device request is for, and how long its data will live.
//!
//! A [`Tag`] goes with each request to an allocator and to a device. It is advice: either may place
//! or count by it, and neither may change what a read returns. `bluestore-allocator` and
//! `bluestore-blockdev` re-export these types.
//!
//! ```
//! use bluestore_purpose::{Lifetime, Purpose, Tag};
//!
//! let tag = Tag::new(Purpose::Data).lifetime(Lifetime::Short);
//! assert_eq!(format!("{} {}", tag.purpose, tag.lifetime), "data short");
//! assert_eq!("rocksdb_log".parse(), Ok(Purpose::RocksDbLog));
//! ```

#![forbid(unsafe_code)]

use std::num::NonZeroU64;

use strum::{Display, EnumString, IntoStaticStr, VariantArray};

/// Why space is allocated, or why a device is read, written or flushed.
///
/// Its text form is in snake case, and is parsed in any letter case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)] // A plain value,
#[derive(Display, EnumString, IntoStaticStr, VariantArray)] // with a name.
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "snake_case"))]
#[strum(serialize_all = "snake_case", ascii_case_insensitive)]
#[non_exhaustive]
pub enum Purpose {
    /// Objects' data: reads, and writes that go straight to new space.
    Data,
    /// Objects' data that was committed in a row first, and is now written in its place.
    Deferred,
    /// The commit log's own records, and the flushes that commit them.
    Journal,
    /// RocksDB's write-ahead log.
    #[strum(serialize = "rocksdb_log")]
    #[cfg_attr(feature = "serde", serde(rename = "rocksdb_log"))]
    RocksDbLog,
    /// Tables that RocksDB writes from its memory.
    #[strum(serialize = "rocksdb_flush")]
    #[cfg_attr(feature = "serde", serde(rename = "rocksdb_flush"))]
    RocksDbFlush,
    /// Tables that RocksDB reads and writes to merge them.
    #[strum(serialize = "rocksdb_compaction")]
    #[cfg_attr(feature = "serde", serde(rename = "rocksdb_compaction"))]
    RocksDbCompaction,
    /// The rest of RocksDB's work: reads for look-ups, its manifest and its other small files.
    #[strum(serialize = "rocksdb_other")]
    #[cfg_attr(feature = "serde", serde(rename = "rocksdb_other"))]
    RocksDbOther,
    /// BlueFS's own log and superblocks.
    #[strum(serialize = "bluefs_log")]
    #[cfg_attr(feature = "serde", serde(rename = "bluefs_log"))]
    BlueFsLog,
    /// Space that BlueFS takes in advance, for whichever file needs it. Only allocations have this.
    #[strum(serialize = "bluefs_reserve")]
    #[cfg_attr(feature = "serde", serde(rename = "bluefs_reserve"))]
    BlueFsReserve,
    /// Data that the store moves of its own accord.
    Mover,
    /// Labels, and the rest of the header at the start of a device.
    Label,
    /// Zeros that are written ahead of use: by mkfs, or into the holes of a sparse file.
    Zeroing,
    /// The request was given no purpose. Discards are counted here too.
    #[default]
    Other,
}

impl Purpose {
    /// Every purpose, in order.
    pub const ALL: &[Self] = Self::VARIANTS;

    /// Its place in [`ALL`](Self::ALL), for a table with an entry for each purpose.
    pub const fn index(self) -> usize {
        self as usize
    }
}

/// How long its writer expects data to stay before it is overwritten or removed.
///
/// These are the write hints of Linux's `fcntl`. They have no unit, and only compare data with other
/// data. Their text form is in lower case, and is parsed in any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)] // A plain value,
#[derive(Display, EnumString, IntoStaticStr, VariantArray)] // with a name.
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "snake_case"))]
#[strum(serialize_all = "snake_case", ascii_case_insensitive)]
pub enum Lifetime {
    // Encoded transactions hold a variant's place in this order.
    /// The writer did not say.
    #[default]
    Unknown,
    /// The first to go.
    Short,
    /// Outlives `Short`.
    Medium,
    /// Outlives `Medium`.
    Long,
    /// The last to go, if ever.
    Extreme,
}

impl Lifetime {
    /// Every lifetime, in order.
    pub const ALL: &[Self] = Self::VARIANTS;

    /// Its place in [`ALL`](Self::ALL), for a table with an entry for each lifetime.
    pub const fn index(self) -> usize {
        self as usize
    }
}

/// The number that a store has given to a collection, and gives to no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CollectionNumber(pub NonZeroU64);

/// All that is known of a request's bytes. The default says nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Tag {
    /// What they are for.
    pub purpose: Purpose,
    /// How long they are expected to stay.
    pub lifetime: Lifetime,
    /// Whose they are, if they are the data of one collection.
    pub collection: Option<CollectionNumber>,
}

impl Tag {
    /// A tag with no lifetime and no collection.
    pub const fn new(purpose: Purpose) -> Self {
        Self { purpose, lifetime: Lifetime::Unknown, collection: None }
    }

    /// The same with another purpose.
    #[must_use]
    pub const fn purpose(self, purpose: Purpose) -> Self {
        Self { purpose, ..self }
    }

    /// The same with another lifetime.
    #[must_use]
    pub const fn lifetime(self, lifetime: Lifetime) -> Self {
        Self { lifetime, ..self }
    }

    /// The same with another collection, or with `None`.
    #[must_use]
    pub fn collection(self, collection: impl Into<Option<CollectionNumber>>) -> Self {
        Self { collection: collection.into(), ..self }
    }
}

impl From<Purpose> for Tag {
    fn from(purpose: Purpose) -> Self {
        Self::new(purpose)
    }
}
