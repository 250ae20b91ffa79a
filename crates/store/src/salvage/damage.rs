//! What a salvage had to get past.

use std::fmt;

use crate::{Escaped, Mismatch, Record, bluefs};

/// Damage that a [`Salvage`](crate::Salvage) found outside the objects' data.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Damage {
    /// The label or the stamp. That costs no data.
    Record(Record),
    /// A device is shorter than the store on it by so many bytes.
    ShortDevice(u64),
    /// The device and its database are of different ages, or RocksDB has lost its latest changes.
    Mismatch(Mismatch),
    /// BlueFS's log, where its second copy may not make up for it.
    BlueFs(bluefs::Damage),
    /// The file of RocksDB's that has this name.
    DbFile(String),
    /// So many acknowledged journal records cannot be read.
    Journal(u64),
    /// So many records at the journal's end are not whole. A crash does that too, and then they
    /// were never acknowledged.
    JournalEnd(u64),
    /// So many blocks of the journal cannot be read. They may have held its end.
    UnreadableLog(u64),
    /// A collection's record is lost, and its objects are under this name.
    LostCollection(String),
    /// Objects may be missing without a trace, or be back after their removal.
    #[non_exhaustive]
    Names {
        /// Their collection, or `None` for any, even one that is not listed.
        collection: Option<String>,
        /// None of their names is below this.
        first: Vec<u8>,
        /// None is above this, if that is known.
        last: Option<Vec<u8>>,
    },
}

impl Damage {
    pub(super) const ANY_NAMES: Self =
        Self::Names { collection: None, first: Vec::new(), last: None };

    /// Whether objects may be missing, beyond those that have a [`Verdict`](crate::Verdict).
    pub fn hides_objects(&self) -> bool {
        matches!(self, Self::Names { .. })
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Record(record) => write!(f, "{record} is damaged"),
            Self::ShortDevice(bytes) => write!(f, "the last {bytes} bytes of a device are missing"),
            Self::Mismatch(mismatch) => mismatch.fmt(f),
            Self::BlueFs(damage) => write!(f, "BlueFS is damaged: {damage}"),
            Self::DbFile(name) => write!(f, "RocksDB's file {name} is damaged or missing"),
            Self::Journal(count) => write!(f, "acknowledged journal records are damaged: {count}"),
            Self::JournalEnd(count) => {
                write!(f, "records at the journal's end are unfinished or damaged: {count}")
            }
            Self::UnreadableLog(count) => {
                write!(f, "blocks of the journal cannot be read: {count}")
            }
            Self::LostCollection(name) => {
                write!(f, "a collection has lost its name, and is now {name}")
            }
            Self::Names { collection: None, .. } => {
                f.write_str("any collection or object may be missing")
            }
            Self::Names { collection: Some(collection), first, last } => {
                write!(f, "objects may be missing from {}", Escaped::new(collection.as_bytes()))?;
                if !first.is_empty() {
                    write!(f, ", from the name {} on", Escaped::new(first))?;
                }
                last.iter().try_for_each(|last| write!(f, ", up to {}", Escaped::new(last)))
            }
        }
    }
}
