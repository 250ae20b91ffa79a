//! Objects' names, for people and in JSON.

use std::fmt;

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

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", Escaped::new(self.collection.as_bytes()), Escaped::new(&self.name))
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
