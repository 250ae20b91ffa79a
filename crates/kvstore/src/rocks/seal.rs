//! The file `SEAL`, which says how far the database had come at its last clean close.
//!
//! A seal states only lower bounds. So it stays true through later runs, whether they crash or are
//! made by a version that knows nothing of seals, and it never has to be withdrawn.

use std::io;

use crc_fast::crc32_iscsi;

use super::home::Home;
use super::manifest::Fingerprint;
use super::status::at;
use crate::{Error, Result, Rollback};

pub(super) const SEAL: &str = "SEAL";
const DRAFT: &str = "SEAL.new";
const HEADER: &str = "bluestore-kvstore seal 1\n";
const MAX_LEN: u64 = 4096;

#[derive(Clone, Copy)]
pub(super) struct Seal {
    /// The tables hold all changes up to this sequence number.
    pub(super) sequence: u64,
    /// The MANIFEST in use has at least this number.
    pub(super) manifest: u64,
    /// How the MANIFEST of that number starts.
    pub(super) fingerprint: Fingerprint,
}

impl Seal {
    pub(super) fn read(home: &dyn Home) -> Result<Option<Self>> {
        let path = home.path_of(SEAL);
        let bytes = home.read(SEAL, MAX_LEN)?;
        let damaged = Error::RolledBack { path, cause: Rollback::SealDamaged };
        bytes.map(|bytes| Self::decode(&bytes).ok_or(damaged)).transpose()
    }

    /// Replaces the seal. A crash or an error leaves either this one or the one before.
    pub(super) fn write(self, home: &dyn Home) -> io::Result<()> {
        // A crash may have left one. Opening that could follow a link, or be forbidden.
        let _ = home.remove(DRAFT);
        home.write(DRAFT, &mut self.encode().as_bytes())?;
        home.rename(DRAFT, SEAL)?;
        home.sync_names()
    }

    pub(super) fn remove(home: &dyn Home) -> Result<()> {
        let removed = home.remove(SEAL).and_then(|()| home.sync_names());
        removed.map_err(|error| at(&home.path_of(SEAL), &error))
    }

    fn encode(self) -> String {
        let Self { sequence, manifest, fingerprint: Fingerprint { len, crc32c } } = self;
        let body = format!("{HEADER}sequence {sequence}\nmanifest {manifest} {len} {crc32c}\n");
        format!("{body}crc32c {}\n", crc32_iscsi(body.as_bytes()))
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?;
        let words = text.strip_prefix(HEADER)?.split_ascii_whitespace();
        let mut numbers = words.filter_map(|word| word.parse::<u64>().ok());
        let (sequence, manifest, len) = (numbers.next()?, numbers.next()?, numbers.next()?);
        let crc32c = numbers.next()?.try_into().ok()?;
        let seal = Self { sequence, manifest, fingerprint: Fingerprint { len, crc32c } };
        // This checks the labels and the checksum.
        (seal.encode() == text).then_some(seal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_fixed() {
        let body = "bluestore-kvstore seal 1\nsequence 55\nmanifest 10 300 77\n";
        let text = format!("{body}crc32c {}\n", crc32_iscsi(body.as_bytes()));
        let Seal { sequence, manifest, fingerprint } = Seal::decode(text.as_bytes()).unwrap();
        assert_eq!((sequence, manifest, fingerprint.len, fingerprint.crc32c), (55, 10, 300, 77));
    }
}
