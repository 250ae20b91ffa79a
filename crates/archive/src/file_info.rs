//! A file's mode and time of change, as two attributes of its object.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::{Duration, SystemTime};

use bluestore::Table;
use serde::{Deserialize, Serialize};

use crate::bulk::Part;

/// The attribute for the mode, in octal.
pub const MODE: &str = "file.mode";
/// The attribute for the time: seconds since 1970, then a dot and nine digits that add nanoseconds.
pub const TIME: &str = "file.mtime";

/// An object from elsewhere must not become a program that runs as whoever restored it.
const RESTORED_BITS: u32 = 0o777;

/// What is kept of a file besides its content.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FileInfo {
    pub(crate) mode: u32,
    pub(crate) time: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Timestamp {
    /// Since 1970.
    pub(crate) seconds: i64,
    /// These are added, also to a time before 1970.
    pub(crate) nanos: u32,
}

impl FileInfo {
    /// That of a file.
    pub fn of(file: &Metadata) -> Self {
        let time = Timestamp { seconds: file.mtime(), nanos: file.mtime_nsec() as u32 };
        Self { mode: file.mode(), time }
    }

    /// Its two attributes.
    pub fn parts(self) -> [Part; 2] {
        let Timestamp { seconds, nanos } = self.time;
        [(MODE, format!("{:04o}", self.mode & 0o7777)), (TIME, format!("{seconds}.{nanos:09}"))]
            .map(|(key, value)| Part::Entry(Table::Attributes, key.into(), value.into()))
    }
}

/// What to give a restored file. An attribute that is missing or makes no sense is `None`.
#[derive(Clone, Copy, Debug, Default)]
pub struct ModeAndTime {
    mode: Option<u32>,
    time: Option<SystemTime>,
}

impl ModeAndTime {
    /// From the values of [`MODE`] and [`TIME`].
    pub fn parse(mode: Option<&[u8]>, time: Option<&[u8]>) -> Self {
        let [mode, time] = [mode, time].map(|value| str::from_utf8(value?).ok());
        let mode = mode.and_then(|digits| u32::from_str_radix(digits, 8).ok());
        Self { mode: mode.map(|mode| mode & RESTORED_BITS), time: time.and_then(parse_time) }
    }

    /// Gives them to `file`.
    pub fn apply(self, file: &File) -> io::Result<()> {
        self.time.map_or(Ok(()), |time| file.set_modified(time))?;
        self.mode.map_or(Ok(()), |mode| file.set_permissions(Permissions::from_mode(mode)))
    }
}

fn parse_time(text: &str) -> Option<SystemTime> {
    let (seconds, nanos) = text.split_once('.').filter(|(_, nanos)| nanos.len() == 9)?;
    let (seconds, nanos): (i64, u64) = (seconds.parse().ok()?, nanos.parse().ok()?);
    let distance = Duration::from_secs(seconds.unsigned_abs());
    let whole = match seconds {
        0.. => SystemTime::UNIX_EPOCH.checked_add(distance),
        _ => SystemTime::UNIX_EPOCH.checked_sub(distance),
    };
    whole?.checked_add(Duration::from_nanos(nanos))
}
