//! What a transaction can require of an object.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::escaped::Escaped;
use crate::id::{Id, ObjectId};

/// What must hold of an object, for [`Transaction::require`](crate::Transaction::require).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Condition {
    // The order of the variants and of their fields is part of a transaction's encoding.
    /// It exists.
    Exists,
    /// It does not exist.
    Absent,
    /// It had this version before the transaction.
    Unchanged(Version),
    /// An attribute has a value.
    Attribute {
        /// The attribute's name.
        key: Bytes,
        /// `None` requires that there is no such attribute, or no such object.
        value: Option<Bytes>,
    },
    /// A key of its omap has a value.
    Omap {
        /// The key.
        key: Bytes,
        /// `None` requires that there is no such key, or no such object.
        value: Option<Bytes>,
    },
    /// It exists, and has at least this many bytes.
    MinSize(u64),
    /// It exists, and is this object, not another that has taken its name.
    Incarnation(Incarnation),
    /// It is absent or not frozen, and so may be replaced. Otherwise the transaction fails with
    /// [`Frozen`](crate::ErrorKind::Frozen).
    NotFrozen,
}

/// Tells an object from all others that have had its name in the same store. See
/// [`Store::incarnation`](crate::Store::incarnation).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Incarnation(Version);

impl Incarnation {
    pub(crate) fn of(object: ObjectId) -> Self {
        Self(Version::from_id(object.0))
    }

    /// One that no object of a store has, for a [`Writable`](crate::Writable) that keeps its own.
    pub fn from_caller(number: u64) -> Self {
        Self(Version::from_caller(number))
    }
}

/// Names one state of an object. See [`Store::version`](crate::Store::version).
///
/// It is displayed as a short token of ASCII, which can serve as an HTTP entity tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Version {
    /// Who chose the number. An encoded transaction may have any value here, which no object has.
    #[serde(rename = "mount")]
    source: u64,
    #[serde(rename = "number")]
    generation: u64,
}

impl Version {
    const FROM_CALLER: u64 = 0;
    const FROM_STORE: u64 = 2;

    /// The version of every object that does not exist.
    pub const ABSENT: Self = Self { source: Self::FROM_STORE, generation: 0 };

    pub(crate) fn from_id(id: Id) -> Self {
        Self { source: Self::FROM_STORE, generation: id.0.get() }
    }

    /// The one that [`Transaction::assign_version`](crate::Transaction::assign_version) gives.
    pub fn from_caller(generation: u64) -> Self {
        Self { source: Self::FROM_CALLER, generation }
    }

    /// Reads what it displays as.
    pub fn parse(text: &str) -> Option<Self> {
        let (source, generation) = text.split_once('-')?;
        let number = |digits| u64::from_str_radix(digits, 16).ok();
        Some(Self { source: number(source)?, generation: number(generation)? })
    }

    /// The id that it took, if the store chose it.
    pub(crate) fn id(self) -> Option<Id> {
        Id::new(self.generation).filter(|_| self.source == Self::FROM_STORE)
    }

    /// Whether one store surely gave it out before `other`.
    pub fn is_before(self, other: Self) -> bool {
        self.id().zip(other.id()).is_some_and(|(ours, theirs)| ours < theirs)
    }

    /// Its number, if that was [assigned](crate::Transaction::assign_version) by the caller.
    pub fn assigned(self) -> Option<u64> {
        (self.source == Self::FROM_CALLER).then_some(self.generation)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{:x}", self.source, self.generation)
    }
}

impl Condition {
    /// [`Attribute`](Self::Attribute), with the value as [`attr_get`](crate::Store::attr_get)
    /// returns it.
    pub fn attribute(key: impl AsRef<[u8]>, value: Option<Bytes>) -> Self {
        Self::Attribute { key: Bytes::copy_from_slice(key.as_ref()), value }
    }

    /// [`Omap`](Self::Omap), with the value as [`omap_get`](crate::Store::omap_get) returns it.
    pub fn omap(key: impl AsRef<[u8]>, value: Option<Bytes>) -> Self {
        Self::Omap { key: Bytes::copy_from_slice(key.as_ref()), value }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, key, value) = match self {
            Self::Exists => return f.write_str("the object exists"),
            Self::Absent => return f.write_str("the object is absent"),
            Self::Unchanged(_) => return f.write_str("the object is unchanged"),
            Self::MinSize(size) => return write!(f, "the object has at least {size} bytes"),
            Self::Incarnation(_) => return f.write_str("the object was not removed or replaced"),
            Self::NotFrozen => return f.write_str("the object is not frozen"),
            Self::Attribute { key, value } => ("attribute", key, value),
            Self::Omap { key, value } => ("omap key", key, value),
        };
        let state = if value.is_some() { "has the given value" } else { "is absent" };
        write!(f, "the {what} \"{}\" {state}", Escaped::new(key))
    }
}
