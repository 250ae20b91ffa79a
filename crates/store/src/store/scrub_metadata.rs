//! The last part of a scrub: the headers, BlueFS's log, and RocksDB's files.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Store;
use crate::Result;
use crate::blockdev::Purpose;
use crate::bluefs::{self, BlueFs};

/// Where in RocksDB's files the next step starts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct FilePosition {
    file: String,
    offset: u64,
}

/// A part of a file that was verified, and repaired if it could be.
pub(super) struct FileStep {
    pub(super) file: String,
    pub(super) range: Range<u64>,
    pub(super) is_whole: bool,
}

impl Store {
    /// Verifies and repairs all that is not in a file. That is a few MiB at most.
    pub(super) fn scrub_fixed_metadata(&self) -> Result<()> {
        self.devices.repair_headers()?;
        self.stamper.repair(&self.devices)?;
        self.bluefs().map_or(Ok(()), |fs| Ok(fs.scrub_log()?))
    }

    /// `None` after the last file.
    pub(super) fn scrub_next_file(&self, position: &mut FilePosition) -> Result<Option<FileStep>> {
        let Some(fs) = self.bluefs() else { return Ok(None) };
        for file in fs.list().into_iter().filter(|file| *file >= position.file).collect::<Vec<_>>()
        {
            let offset = if file == position.file { position.offset } else { 0 };
            let step = match fs.open(&file) {
                Err(bluefs::Error::NotFound(_)) => None,
                reader => reader?.scrub(Purpose::RocksDbOther, offset)?,
            };
            if let Some(bluefs::Scrubbed { range, is_whole, .. }) = step {
                *position = FilePosition { file: file.clone(), offset: range.end };
                return Ok(Some(FileStep { file, range, is_whole }));
            }
        }
        Ok(None)
    }

    /// The blocks of metadata that were found damaged, and rebuilt, since the mount began.
    pub(super) fn repaired_blocks(&self) -> u64 {
        self.devices.repaired_blocks() + self.bluefs().map_or(0, |fs| fs.usage().repaired_blocks)
    }

    pub(super) fn bluefs(&self) -> Option<&BlueFs> {
        self.shared.space.metadata().map(|metadata| metadata.fs())
    }
}
