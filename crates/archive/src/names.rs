//! Objects' names, for people and in JSON.

use std::fmt;
use std::str::FromStr;

use bluestore::Escaped;
use serde::{Deserialize, Serialize};

/// An object's full name. In JSON, `name` is [`JsonBytes`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectName {
    /// Its collection.
    pub collection: String,
    /// Its name within that.
    #[serde(with = "json_bytes")]
    pub name: Vec<u8>,
}

impl ObjectName {
    /// Its collection and its name, as a [`diff`](bluestore::Store::diff) takes them.
    pub fn parts(&self) -> (&str, &[u8]) {
        (&self.collection, &self.name)
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", Escaped::new(self.collection.as_bytes()), Escaped::new(&self.name))
    }
}

pub(crate) const AT: u8 = b'@';

/// Names the snapshots of one moment. It is text that is not empty, and has no `@` or `/`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotTag(String);

/// The text is no [`SnapshotTag`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a tag must not be empty, or hold an @ or a slash")]
pub struct BadSnapshotTag;

impl FromStr for SnapshotTag {
    type Err = BadSnapshotTag;

    /// An `@` before it is allowed.
    fn from_str(text: &str) -> Result<Self, BadSnapshotTag> {
        let tag = text.strip_prefix('@').unwrap_or(text);
        let is_sound = !tag.is_empty() && !tag.contains(['@', '/']);
        is_sound.then(|| Self(tag.to_owned())).ok_or(BadSnapshotTag)
    }
}

impl fmt::Display for SnapshotTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "@{}", Escaped::new(self.0.as_bytes()))
    }
}

impl SnapshotTag {
    /// The name of the snapshot of `object` that has this tag.
    pub fn of(&self, object: &ObjectName) -> ObjectName {
        object.at(self.0.as_bytes())
    }

    pub(crate) fn is_on(&self, object: &ObjectName) -> bool {
        object.split_tag().1 == Some(self.0.as_bytes())
    }
}

impl ObjectName {
    pub(crate) fn at(&self, tag: &[u8]) -> Self {
        Self { name: [&self.name[..], &[AT], tag].concat(), ..self.clone() }
    }

    /// The object that it would be a snapshot of, and the tag. Without a tag, that is itself.
    pub(crate) fn split_tag(&self) -> (Self, Option<&[u8]>) {
        match self.name.iter().rposition(|&byte| byte == AT) {
            Some(at) => {
                (Self { name: self.name[..at].into(), ..self.clone() }, Some(&self.name[at + 1..]))
            }
            None => (self.clone(), None),
        }
    }
}

/// Any bytes in JSON: a string if they are UTF-8, and otherwise `{"hex": "..."}`.
#[derive(Debug, Serialize)]
#[serde(transparent)]
pub struct JsonBytes(Spelling);

#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Spelling {
    Text(String),
    Binary {
        #[serde(with = "hex")]
        hex: Vec<u8>,
    },
}

impl JsonBytes {
    /// Copies the bytes.
    pub fn new(bytes: &[u8]) -> Self {
        let binary = |_| Spelling::Binary { hex: bytes.to_vec() };
        Self(str::from_utf8(bytes).map_or_else(binary, |text| Spelling::Text(text.into())))
    }
}

/// For `#[serde(with)]` on a `Vec<u8>`.
pub(crate) mod json_bytes {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::{JsonBytes, Spelling};

    pub(crate) fn serialize<S: Serializer>(bytes: &[u8], out: S) -> Result<S::Ok, S::Error> {
        JsonBytes::new(bytes).serialize(out)
    }

    pub(crate) fn deserialize<'d, D: Deserializer<'d>>(input: D) -> Result<Vec<u8>, D::Error> {
        Ok(match Spelling::deserialize(input)? {
            Spelling::Text(text) => text.into(),
            Spelling::Binary { hex } => hex,
        })
    }
}
