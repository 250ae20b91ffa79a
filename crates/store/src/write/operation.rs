//! A transaction's operations as plain data.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::op::{Change, Name, Op};
use crate::format::keys::Table;
use crate::{Compression, Condition};

/// One operation of a [`Transaction`](crate::Transaction). Each variant is named for the method that
/// adds it, and has that method's arguments.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the methods of `Transaction` say it all")]
pub enum Operation {
    // The order of the variants and of their fields is the encoding. A new one goes last.
    CreateCollection,
    RemoveCollection,
    SetCompression {
        compression: Option<Compression>,
    },
    Touch {
        name: Bytes,
    },
    Create {
        name: Bytes,
    },
    Remove {
        name: Bytes,
    },
    Write {
        name: Bytes,
        offset: u64,
        data: Bytes,
    },
    Zero {
        name: Bytes,
        offset: u64,
        len: u64,
    },
    Truncate {
        name: Bytes,
        size: u64,
    },
    Rename {
        name: Bytes,
        target: Bytes,
    },
    CloneObject {
        name: Bytes,
        target: Bytes,
    },
    CloneRange {
        name: Bytes,
        offset: u64,
        len: u64,
        target: Bytes,
        target_offset: u64,
    },
    AttrSet {
        name: Bytes,
        key: Bytes,
        value: Bytes,
    },
    AttrRemove {
        name: Bytes,
        key: Bytes,
    },
    AttrClear {
        name: Bytes,
    },
    OmapSet {
        name: Bytes,
        key: Bytes,
        value: Bytes,
    },
    OmapRemove {
        name: Bytes,
        key: Bytes,
    },
    OmapRemoveRange {
        name: Bytes,
        first: Bytes,
        end: Bytes,
    },
    OmapClear {
        name: Bytes,
    },
    OmapSetHeader {
        name: Bytes,
        value: Bytes,
    },
    Require {
        name: Bytes,
        condition: Condition,
    },
    RenameFrom {
        collection: String,
        name: Bytes,
        target: Bytes,
    },
    CloneObjectFrom {
        collection: String,
        name: Bytes,
        target: Bytes,
    },
    CloneRangeFrom {
        collection: String,
        name: Bytes,
        offset: u64,
        len: u64,
        target: Bytes,
        target_offset: u64,
    },
    AssignVersion {
        number: u64,
    },
}

impl Operation {
    /// The data or the value that it stores, if any.
    pub(crate) fn payload_mut(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Write { data: bytes, .. }
            | Self::AttrSet { value: bytes, .. }
            | Self::OmapSet { value: bytes, .. }
            | Self::OmapSetHeader { value: bytes, .. } => Some(bytes),
            _ => None,
        }
    }

    /// What a caller would write for `op`, which is no step. A replacement comes out as its rename.
    pub(crate) fn of(op: &Op) -> Self {
        match op.clone() {
            Op::CreateCollection => Self::CreateCollection,
            Op::RemoveCollection => Self::RemoveCollection,
            Op::SetCompression(compression) => Self::SetCompression { compression },
            Op::AssignVersion(number) => Self::AssignVersion { number },
            Op::Object(name, change) => Self::of_change(spelled(name), change),
            Op::From(from, name, change) => match (from.into(), Self::of_change(name, change)) {
                (collection, Self::Rename { name, target }) => {
                    Self::RenameFrom { collection, name, target }
                }
                (collection, Self::CloneObject { name, target }) => {
                    Self::CloneObjectFrom { collection, name, target }
                }
                (collection, Self::CloneRange { name, offset, len, target, target_offset }) => {
                    Self::CloneRangeFrom { collection, name, offset, len, target, target_offset }
                }
                _ => unreachable!("only renames and clones name another collection"),
            },
        }
    }

    fn of_change(name: Bytes, change: Change) -> Self {
        use Table::{Attributes, Omap};
        match change {
            Change::Touch => Self::Touch { name },
            Change::Create => Self::Create { name },
            Change::Remove => Self::Remove { name },
            Change::Write { offset, data } => Self::Write { name, offset, data },
            Change::Zero { offset, len } => Self::Zero { name, offset, len },
            Change::Truncate { size } => Self::Truncate { name, size },
            Change::Set { table: Attributes, key, value } => Self::AttrSet { name, key, value },
            Change::Set { table: Omap, key, value } => Self::OmapSet { name, key, value },
            Change::Unset { table: Attributes, key } => Self::AttrRemove { name, key },
            Change::Unset { table: Omap, key } => Self::OmapRemove { name, key },
            Change::Clear { table: Attributes } => Self::AttrClear { name },
            Change::Clear { table: Omap } => Self::OmapClear { name },
            Change::OmapRemoveRange { first, end } => Self::OmapRemoveRange { name, first, end },
            Change::OmapSetHeader { value } => Self::OmapSetHeader { name, value },
            Change::CloneTo { target, .. } => Self::CloneObject { name, target: spelled(target) },
            Change::CloneRangeTo { offset, len, target, target_offset } => {
                Self::CloneRange { name, offset, len, target: spelled(target), target_offset }
            }
            Change::RenameTo { target } | Change::Replace { target } => {
                Self::Rename { name, target: spelled(target) }
            }
            Change::Require(condition) => Self::Require { name, condition },
            Change::Step(_) => unreachable!("no caller asks for a step"),
        }
    }
}

/// A recording has an upload as an ordinary object, under a name that is unlikely to be taken.
fn spelled(name: Name) -> Bytes {
    match name {
        Name::Visible(name) | Name::Foreign(_, name) => name,
        Name::Upload(id, _) => format!("\0upload-{}", id.0).into(),
    }
}
