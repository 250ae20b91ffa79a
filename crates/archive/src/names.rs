//! Objects' names, for people and in JSON.

use std::fmt;

use bluestore::Escaped;
use serde::{Deserialize, Serialize};

/// An object's full name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ObjectName {
    /// Its collection.
    pub collection: String,
    /// Its name within that.
    pub name: Vec<u8>,
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", Escaped::new(self.collection.as_bytes()), Escaped::new(&self.name))
    }
}

/// Any bytes in JSON: a string if they are UTF-8, and otherwise `{"hex": "..."}`.
#[derive(Debug, Serialize, Deserialize)]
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

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        match self.0 {
            Spelling::Text(text) => text.into(),
            Spelling::Binary { hex } => hex,
        }
    }
}
