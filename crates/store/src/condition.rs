//! What a transaction can require of an object.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::escaped::Escaped;
use crate::format::keys::ObjectId;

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
    /// No earlier transaction has changed, made or removed it since it had this version.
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
}

/// Tells an object from all others that have had its name in the same store. See
/// [`Store::incarnation`](crate::Store::incarnation).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incarnation(pub(crate) ObjectId);

/// Names the state of an object at one moment. See [`Store::version`](crate::Store::version).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Version {
    /// Random, and the same for all versions of one mount. Only a foreign version has 0.
    mount: u64,
    number: u64,
}

impl Version {
    /// A version that a layer above the store has numbered, and checks by itself. To a store it is
    /// never current.
    pub fn foreign(number: u64) -> Self {
        Self { mount: 0, number }
    }

    /// The number that [`foreign`](Self::foreign) was given. `None` for a store's own version.
    pub fn as_foreign(self) -> Option<u64> {
        (self.mount == 0).then_some(self.number)
    }

    pub(crate) fn first_of_a_mount() -> Self {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        Self { mount: (high ^ low).max(1), number: 0 }
    }

    pub(crate) fn next(self) -> Self {
        Self { number: self.number + 1, ..self }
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
            Self::Attribute { key, value } => ("attribute", key, value),
            Self::Omap { key, value } => ("omap key", key, value),
        };
        let state = if value.is_some() { "has the given value" } else { "is absent" };
        write!(f, "the {what} \"{}\" {state}", Escaped::new(key))
    }
}
