//! The MANIFEST, RocksDB's list of its tables, as a file: which one is in use, and its bytes.
//!
//! RocksDB only appends to a MANIFEST. Each open starts another with a higher number, names it in
//! the file `CURRENT`, and only then deletes the old one.

use std::io::{self, Read};
use std::path::PathBuf;

use crc_fast::{CrcAlgorithm, Digest};

use super::home::Home;
use super::status::{at, missing};
use crate::{Error, Result};

pub(super) const CURRENT: &str = "CURRENT";
const MAX_CURRENT: u64 = 4096;

/// The MANIFEST that `CURRENT` names.
pub(super) struct Manifest {
    pub(super) number: u64,
    pub(super) path: PathBuf,
    file: Box<dyn Read>,
}

/// Identifies the first `len` bytes of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Fingerprint {
    pub(super) len: u64,
    pub(super) crc32c: u32,
}

impl Manifest {
    pub(super) fn current(home: &dyn Home) -> Result<Self> {
        let current = home.path_of(CURRENT);
        let line = home.read(CURRENT, MAX_CURRENT)?.ok_or_else(|| missing(&current))?;
        let Some((name, number)) = parse_current(&line) else {
            let detail = format!("{} does not name a MANIFEST", current.display());
            return Err(Error::Damaged { detail });
        };
        let path = home.path_of(name);
        match home.open(name) {
            Ok(file) => Ok(Self { number, path, file }),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let detail = format!("{} names {name}, which is missing", current.display());
                Err(Error::Damaged { detail })
            }
            Err(error) => Err(at(&path, &error)),
        }
    }

    /// The fingerprint of the file's first `limit` bytes, or of all if it has fewer.
    pub(super) fn fingerprint(self, limit: u64) -> Result<Fingerprint> {
        let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
        let len = io::copy(&mut self.file.take(limit), &mut digest)
            .map_err(|error| at(&self.path, &error))?;
        Ok(Fingerprint { len, crc32c: digest.finalize() as u32 })
    }
}

pub(super) fn parse_current(line: &[u8]) -> Option<(&str, u64)> {
    let name = str::from_utf8(line).ok()?.strip_suffix('\n')?;
    Some((name, name.strip_prefix("MANIFEST-")?.parse().ok()?))
}
