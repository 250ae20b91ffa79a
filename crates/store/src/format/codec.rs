//! The one place that knows bincode. A record is a version byte and then its fields, in bincode's
//! standard encoding: little-endian, with integers of variable length.

use bincode::config::{self, Config};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

const VERSION: u8 = 1;

/// No record that goes through here comes near this, so nothing larger is ever allocated.
const LIMIT: usize = 64 << 10;

fn config() -> impl Config {
    config::standard().with_little_endian().with_variable_int_encoding().with_limit::<LIMIT>()
}

pub(crate) fn encode(record: &impl Serialize) -> Bytes {
    let mut bytes = Vec::with_capacity(96);
    bytes.push(VERSION);
    bincode::serde::encode_into_std_write(record, &mut bytes, config()).expect("a record encodes");
    bytes.into()
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let fields = bytes.strip_prefix(&[VERSION])?;
    let (record, used) = bincode::serde::decode_from_slice(fields, config()).ok()?;
    (used == fields.len()).then_some(record)
}
