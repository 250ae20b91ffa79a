//! The records of a pax extended header, each `LENGTH KEY=VALUE` and a newline.
//!
//! A value may hold any bytes, newlines too, and be of any length. So only those that matter are
//! held in memory.

use super::input::Input;
use super::sparse::SparseMap;
use crate::error::ensure;
use crate::file_info::Timestamp;
use crate::{Error, Result};

const BAD_RECORD: Error = Error::Damaged("an entry has a bad pax header");
/// Longer than every key that matters.
const MAX_KEY: usize = 32;
const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// What overrides the next header's own fields.
#[derive(Default)]
pub(super) struct Overrides {
    pub(super) path: Option<Vec<u8>>,
    pub(super) link: Option<Vec<u8>>,
    pub(super) size: Option<u64>,
    pub(super) time: Option<Timestamp>,
    pub(super) device_major: Option<u64>,
    pub(super) device_minor: Option<u64>,
    /// A sparse file's header has a made-up path, and the size without the holes.
    pub(super) sparse_path: Option<Vec<u8>>,
    pub(super) sparse_size: Option<u64>,
    /// In version 0 of the sparse format the map is here, and in version 1 before the data.
    pub(super) sparse_version: u64,
    pub(super) sparse_map: SparseMap,
}

impl Overrides {
    /// Adds the records that lie before the position `end`.
    pub(super) fn read(&mut self, input: &mut Input<'_>, end: u64) -> Result<()> {
        while input.position() < end {
            let start = input.position();
            let record_end = match input.decimal()? {
                (Some(len), b' ') if len <= end - start => start + len,
                // Padding.
                (None, 0) => break,
                _ => return Err(BAD_RECORD),
            };
            let key = read_key(input, record_end)?;
            self.read_value(&key, input, record_end)?;
            ensure(input.position() == record_end, BAD_RECORD)?;
        }
        Ok(())
    }

    /// Takes the newline too.
    fn read_value(&mut self, key: &[u8], input: &mut Input<'_>, end: u64) -> Result<()> {
        let len = end.checked_sub(input.position() + 1).ok_or(BAD_RECORD)?;
        // An empty value withdraws an earlier one.
        let mut text = || input.text(len).map(|text| Some(text).filter(|text| !text.is_empty()));
        let number = |text: Option<Vec<u8>>| {
            let parse = |text: Vec<u8>| str::from_utf8(&text).ok()?.parse::<u64>().ok();
            text.map(|text| parse(text).ok_or(BAD_RECORD)).transpose()
        };
        match key {
            b"path" => self.path = text()?,
            b"linkpath" => self.link = text()?,
            b"size" => self.size = number(text()?)?,
            b"mtime" => {
                self.time = text()?.and_then(|text| parse_time(str::from_utf8(&text).ok()?))
            }
            b"SCHILY.devmajor" => self.device_major = number(text()?)?,
            b"SCHILY.devminor" => self.device_minor = number(text()?)?,
            b"GNU.sparse.name" => self.sparse_path = text()?,
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => self.sparse_size = number(text()?)?,
            b"GNU.sparse.major" => self.sparse_version = number(text()?)?.unwrap_or(0),
            // Version 0.0 has a record for each number, and 0.1 has them all in one.
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map" if len > 0 => {
                return self.sparse_map.read_list(input);
            }
            _ => input.skip_to(end - 1)?,
        }
        ensure(input.byte()? == b'\n', BAD_RECORD)
    }
}

fn read_key(input: &mut Input<'_>, end: u64) -> Result<Vec<u8>> {
    let mut key = Vec::new();
    while input.position() < end {
        match input.byte()? {
            b'=' => return Ok(key),
            byte if key.len() < MAX_KEY => key.push(byte),
            _ => {}
        }
    }
    Err(BAD_RECORD)
}

/// Seconds since 1970, as a decimal fraction.
fn parse_time(text: &str) -> Option<Timestamp> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanos: i128 = format!("{whole}{fraction:0<9.9}").parse().ok()?;
    let seconds = nanos.div_euclid(NANOS_PER_SECOND).try_into().ok()?;
    Some(Timestamp { seconds, nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_has_any_sign_and_any_number_of_places() {
        for (text, seconds, nanos) in [
            ("9000000000", 9_000_000_000, 0),
            ("1.5", 1, 500_000_000),
            ("1.0000000019", 1, 1),
            ("-0.25", -1, 750_000_000),
            ("-7", -7, 0),
        ] {
            assert_eq!(parse_time(text), Some(Timestamp { seconds, nanos }));
        }
        assert_eq!(["soon", "1.-5", &"9".repeat(25)].map(parse_time), [None; 3]);
    }
}
