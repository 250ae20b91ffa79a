//! The one place that knows bincode. A record is a version byte and then its fields, in bincode's
//! standard encoding: little-endian, with integers of variable length.

use bincode::config::{self, Config};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

const VERSION: u8 = 1;

/// Nothing larger is ever allocated. The largest record is a family's, with 17 bytes for a collection.
const LIMIT: usize = 64 << 20;

fn config() -> impl Config {
    config::standard().with_little_endian().with_variable_int_encoding().with_limit::<LIMIT>()
}

pub(crate) fn encode(record: &impl Serialize) -> Bytes {
    encode_as(VERSION, record, 96).into()
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    decode_as(VERSION, bytes)
}

/// For a record that has more than one version. `capacity` is a guess at its length.
pub(super) fn encode_as(version: u8, record: &impl Serialize, capacity: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(capacity);
    bytes.push(version);
    bincode::serde::encode_into_std_write(record, &mut bytes, config()).expect("a record encodes");
    bytes
}

pub(super) fn decode_as<T: DeserializeOwned>(version: u8, bytes: &[u8]) -> Option<T> {
    let fields = bytes.strip_prefix(&[version])?;
    let (record, used) = bincode::serde::decode_from_slice(fields, config()).ok()?;
    (used == fields.len()).then_some(record)
}
