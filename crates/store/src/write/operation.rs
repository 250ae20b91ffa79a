//! A transaction's operations as plain data.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Compression, Condition, FreezeId, Lifetime, Limit, Result};

/// One operation of a [`Transaction`](crate::Transaction). Each variant is named for the method that
/// adds it, and has that method's arguments.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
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
    HintLifetime {
        lifetime: Lifetime,
    },
    Freeze {
        name: Bytes,
        /// A backup's. Without one, the store draws another each time that it does this.
        id: Option<FreezeId>,
    },
    Thaw {
        name: Bytes,
    },
    SetQuota {
        quota: Option<u64>,
    },
    TolerateDamage,
    MarkLost {
        name: Bytes,
        offset: u64,
        len: u64,
    },
}

/// One `match` for a shared and a mutable reference.
macro_rules! names {
    ($operation:expr) => {{
        use Operation::*;
        match $operation {
            CreateCollection
            | RemoveCollection
            | SetCompression { .. }
            | AssignVersion { .. }
            | SetQuota { .. }
            | TolerateDamage
            | HintLifetime { .. } => [None, None],
            Touch { name }
            | Create { name }
            | Freeze { name, .. }
            | Thaw { name }
            | Remove { name }
            | Write { name, .. }
            | Zero { name, .. }
            | MarkLost { name, .. }
            | Truncate { name, .. }
            | AttrSet { name, .. }
            | AttrRemove { name, .. }
            | AttrClear { name }
            | OmapSet { name, .. }
            | OmapRemove { name, .. }
            | OmapRemoveRange { name, .. }
            | OmapClear { name }
            | OmapSetHeader { name, .. }
            | Require { name, .. } => [Some(name), None],
            Rename { name, target }
            | CloneObject { name, target }
            | CloneRange { name, target, .. }
            | RenameFrom { name, target, .. }
            | CloneObjectFrom { name, target, .. }
            | CloneRangeFrom { name, target, .. } => [Some(name), Some(target)],
        }
    }};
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

    /// Whether it changes nothing itself, and only says how the transaction's others are done.
    pub(super) fn is_modifier(&self) -> bool {
        matches!(
            self,
            Self::AssignVersion { .. } | Self::HintLifetime { .. } | Self::TolerateDamage
        )
    }

    /// The object that it is about, and the target of a rename or a clone.
    pub(crate) fn names(&self) -> [Option<&Bytes>; 2] {
        names!(self)
    }

    /// The object that it is about, and the target of a rename or a clone. An operation on the
    /// collection has neither.
    pub fn names_mut(&mut self) -> [Option<&mut Bytes>; 2] {
        names!(self)
    }

    /// The collection that it takes an object from, if it names one.
    pub fn source(&self) -> Option<&str> {
        match self {
            Self::RenameFrom { collection, .. }
            | Self::CloneObjectFrom { collection, .. }
            | Self::CloneRangeFrom { collection, .. } => Some(collection),
            _ => None,
        }
    }

    /// The same operation, with its object in the transaction's own collection.
    #[must_use]
    pub fn without_source(self) -> Self {
        match self {
            Self::RenameFrom { name, target, .. } => Self::Rename { name, target },
            Self::CloneObjectFrom { name, target, .. } => Self::CloneObject { name, target },
            Self::CloneRangeFrom { name, offset, len, target, target_offset, .. } => {
                Self::CloneRange { name, offset, len, target, target_offset }
            }
            operation => operation,
        }
    }

    /// Checks the limits that it alone decides, and returns the bytes that it adds to a transaction.
    pub(super) fn measure(&self) -> Result<u64> {
        use Limit::{Attribute, AttributeName, ObjectName, ObjectSize, OmapKey, OmapValue};

        self.names().into_iter().flatten().try_for_each(|it| ObjectName.measure(it).map(drop))?;
        let within = |offset: &u64, len: u64| ObjectSize.check(offset.saturating_add(len));
        match self {
            Self::Write { offset, data, .. } => {
                within(offset, data.len() as u64).and_then(|()| Limit::Transaction.measure(data))
            }
            Self::Zero { offset, len, .. }
            | Self::MarkLost { offset, len, .. }
            | Self::CloneRange { target_offset: offset, len, .. }
            | Self::CloneRangeFrom { target_offset: offset, len, .. } => {
                within(offset, *len).map(|()| 0)
            }
            Self::Truncate { size, .. } => within(size, 0).map(|()| 0),
            Self::AttrSet { key, value, .. } => {
                Ok(AttributeName.measure(key)? + Attribute.measure(value)?)
            }
            Self::AttrRemove { key, .. }
            | Self::Require { condition: Condition::Attribute { key, .. }, .. } => {
                AttributeName.measure(key)
            }
            Self::OmapSet { key, value, .. } => {
                Ok(OmapKey.measure(key)? + OmapValue.measure(value)?)
            }
            Self::OmapRemove { key, .. }
            | Self::Require { condition: Condition::Omap { key, .. }, .. } => OmapKey.measure(key),
            Self::OmapRemoveRange { first, end, .. } => {
                Ok(OmapKey.measure(first)? + OmapKey.measure(end)?)
            }
            Self::OmapSetHeader { value, .. } => OmapValue.measure(value),
            _ => Ok(0),
        }
    }
}
