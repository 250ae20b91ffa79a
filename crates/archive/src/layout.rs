//! The entries of an archive.
//!
//! Folders are there for people: the true names are in the JSON. So every path fits a plain ustar
//! header, and an object's last entry has the checksum of all of it.

use std::fmt::{self, Write};

use bluestore::{Bytes, Compression, FreezeId, Limit, Moment, SharedData, SharedRange, Table};
use crc_fast::{CrcAlgorithm, Digest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::bulk::MAX_CHUNK;
use crate::names::json_bytes;
use crate::{Error, ObjectName, Result};

/// Each object is there whole.
pub(crate) const PLAIN_FORMAT: u32 = 1;
/// It has [`Kind::Shared`] entries too, and is no longer written.
pub(crate) const SHARED_FORMAT: u32 = 2;
/// Related and frozen objects come last, as changes.
pub(crate) const FORMAT: u32 = 3;
/// The folder of those.
pub(crate) const CHANGED: &str = "@changed";
/// The most bytes that one shared range stands for.
pub(crate) const MAX_SHARED: u64 = SharedData::MAX_RANGE;
pub(crate) const ROOT: &str = "bluestore";

/// With the root and two slashes, these fill the 155 bytes that ustar has for a file's folder.
pub(crate) const COLLECTION_LABEL: usize = 54;
pub(crate) const OBJECT_LABEL: usize = 90;

pub(crate) struct Entry {
    pub(crate) kind: Kind,
    pub(crate) content: Bytes,
    /// Where the content is, if the archive is one file.
    pub(crate) position: u64,
}

/// What an entry holds, as told by its file name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Start,
    Collection,
    /// Bytes of the object, from this offset on.
    Data(u64),
    /// Which earlier object has the object's bytes from this offset on.
    Shared(u64),
    /// Keys and values. The number only keeps the file names apart.
    Entries(Table, u64),
    OmapHeader,
    /// Starts an object that is given as changes.
    Changed,
    Changes(u64),
    /// Stands for an object that has been removed.
    Removed,
    Object,
    End,
}

impl Kind {
    pub(crate) fn of(path: &[u8]) -> Option<Self> {
        let file_name = str::from_utf8(path.rsplit(|&byte| byte == b'/').next()?).ok()?;
        let number =
            file_name.rsplit('-').next().and_then(|digits| digits.parse().ok()).unwrap_or(0);
        let tables = [Table::Attributes, Table::Omap].map(|table| Self::Entries(table, number));
        let others = [Self::Start, Self::Collection, Self::OmapHeader, Self::Object, Self::End];
        let mut kinds = [
            Self::Data(number),
            Self::Shared(number),
            Self::Changes(number),
            Self::Changed,
            Self::Removed,
        ]
        .into_iter()
        .chain(tables)
        .chain(others);
        kinds.find(|kind| kind.to_string() == file_name)
    }

    /// The most that export puts in such an entry, and so the most that import holds in memory.
    pub(crate) fn max_len(self) -> u64 {
        match self {
            Self::Data(_) => MAX_CHUNK,
            Self::Entries(..) | Self::Changes(_) => {
                MAX_CHUNK + 64 + Limit::OmapKey.bytes() + Limit::OmapValue.bytes()
            }
            Self::OmapHeader => Limit::OmapValue.bytes(),
            Self::Start | Self::Collection | Self::Object | Self::Shared(_) | Self::End => 64 << 10,
            Self::Changed | Self::Removed => 64 << 10,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Start => f.write_str("@archive.json"),
            Self::Collection => f.write_str("@collection.json"),
            Self::Data(offset) => write!(f, "data-{offset:014}"),
            Self::Shared(offset) => write!(f, "shared-{offset:014}"),
            Self::Entries(Table::Attributes, number) => write!(f, "attributes-{number}"),
            Self::Entries(Table::Omap, number) => write!(f, "omap-{number}"),
            Self::OmapHeader => f.write_str("omap-header"),
            Self::Changed => f.write_str("@changed.json"),
            Self::Changes(number) => write!(f, "changes-{number}"),
            Self::Removed => f.write_str("@removed.json"),
            Self::Object => f.write_str("@object.json"),
            Self::End => f.write_str("@end.json"),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Start {
    pub(crate) format: u32,
    /// It is applied whole or not at all.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) incremental: bool,
    /// When it was exported, if an incremental archive can follow it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) moment: Option<Moment>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CollectionRecord {
    pub(crate) name: String,
    pub(crate) compression: Option<Compression>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) quota: Option<u64>,
    pub(crate) crc32c: u32,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ObjectRecord {
    #[serde(with = "json_bytes")]
    pub(crate) name: Vec<u8>,
    pub(crate) size: u64,
    pub(crate) crc32c: u32,
}

/// Either of the last two.
#[derive(Deserialize)]
pub(crate) struct Named {
    #[serde(with = "json_bytes")]
    pub(crate) name: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SharedRecord {
    #[serde(flatten)]
    pub(crate) source: ObjectName,
    pub(crate) offset: u64,
    pub(crate) len: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ChangedRecord {
    #[serde(flatten)]
    pub(crate) object: ObjectName,
    pub(crate) size: u64,
    /// Its place in its group. Each group starts at 0.
    pub(crate) index: u64,
    pub(crate) base: Option<Base>,
    pub(crate) frozen: Option<IdText>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RemovedRecord {
    #[serde(flatten)]
    pub(crate) object: ObjectName,
    /// Its snapshot, which shows that the importing store's object is the same.
    pub(crate) base: Base,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Base {
    /// The object of the group that has this index.
    Earlier(u64),
    /// An object that the importing store must have.
    Frozen {
        #[serde(flatten)]
        object: ObjectName,
        id: IdText,
    },
}

/// As text, since not every reader of JSON has numbers of 64 bits.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct IdText(FreezeId);

impl From<FreezeId> for IdText {
    fn from(id: FreezeId) -> Self {
        Self(id)
    }
}

impl From<IdText> for FreezeId {
    fn from(IdText(id): IdText) -> Self {
        id
    }
}

impl From<IdText> for String {
    fn from(IdText(id): IdText) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for IdText {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        FreezeId::parse(&text).map(Self).ok_or("not the id of a frozen object")
    }
}

/// Its encoding is postcard's, so the order of the variants and of their fields is the format.
#[derive(Serialize, Deserialize)]
pub(crate) enum Change {
    Data { offset: u64, data: Bytes },
    Hole { offset: u64, len: u64 },
    Shared(SharedRange),
    Set(Table, Bytes, Bytes),
    Remove(Table, Bytes),
    OmapHeader(Bytes),
    ClearOmap,
}

/// Takes the first change off `changes`.
pub(crate) fn pop_change(changes: &mut Bytes) -> Result<Change> {
    let unreadable = Error::Damaged("a change cannot be read");
    let (change, rest) = postcard::take_from_bytes(changes).or(Err(unreadable))?;
    *changes = changes.slice(changes.len() - rest.len()..);
    Ok(change)
}

#[derive(Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct End {
    pub(crate) collections: u64,
    pub(crate) objects: u64,
}

/// Tar has checksums only for its headers.
pub(crate) struct Checksum(Digest);

impl Default for Checksum {
    fn default() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc32Iscsi))
    }
}

impl Checksum {
    pub(crate) fn of_collection(
        name: &str,
        compression: Option<Compression>,
        quota: Option<u64>,
    ) -> u32 {
        let quota = quota.map(|quota| format!("/{quota}")).unwrap_or_default();
        let compression = compression.map(|kind| kind.to_string()).unwrap_or_default();
        crc_fast::crc32_iscsi(format!("{name}/{compression}{quota}").as_bytes())
    }

    pub(crate) fn add(&mut self, kind: Kind, content: &[u8]) {
        self.0.update(kind.to_string().as_bytes());
        self.0.update(content);
    }

    pub(crate) fn of_object(mut self, name: &[u8], size: u64) -> u32 {
        self.0.update(name);
        self.0.update(&size.to_le_bytes());
        self.0.finalize() as u32
    }
}

/// A harmless folder name of at most `room` bytes. One that cannot spell out `name` ends in `index`.
pub(crate) fn label(name: &[u8], index: u64, room: usize) -> String {
    let mut label = String::new();
    for &byte in name {
        let is_dot_within = byte == b'.' && !label.is_empty();
        if byte.is_ascii_alphanumeric() || b"-_".contains(&byte) || is_dot_within {
            label.push(byte.into());
        } else {
            write!(label, "%{byte:02X}").expect("writing to a string does not fail");
        }
    }
    if label.is_empty() || label.len() > room {
        let suffix = format!("~{index}");
        label.truncate(room - suffix.len());
        label += &suffix;
    }
    label
}

pub(crate) fn push_entry(entries: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    for field in [key, value] {
        entries.extend((field.len() as u32).to_le_bytes());
        entries.extend(field);
    }
}

/// Takes the first key and value off `entries`.
pub(crate) fn pop_entry(entries: &mut Bytes) -> Result<(Bytes, Bytes)> {
    let mut field = || {
        let (len, rest) = entries.split_first_chunk()?;
        let len = Some(u32::from_le_bytes(*len) as usize).filter(|&len| len <= rest.len())?;
        Some(entries.split_to(4 + len).slice(4..))
    };
    field().zip(field()).ok_or(Error::Damaged("a key or value runs past its entry"))
}

pub(crate) fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).or(Err(Error::Damaged("a record cannot be read")))
}
