//! What a file is besides its content, as attributes of its object.

use std::collections::BTreeMap;
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::{Duration, SystemTime};

use bluestore::{Bytes, Query, Readable, Table};
use serde::{Deserialize, Serialize};

use crate::ObjectName;
use crate::bulk::Part;

/// An attribute's name is this, and then the name of a fact.
const PREFIX: &str = "file.";
/// Follows all such names.
const PAST_PREFIX: &str = "file/";

/// In octal.
const MODE: &str = "mode";
/// Seconds since 1970, then a dot and nine digits that add nanoseconds.
const TIME: &str = "mtime";
const TYPE: &str = "type";
const TARGET: &str = "target";
/// `MAJOR,MINOR`.
const DEVICE: &str = "device";

/// What is kept of a file besides its content. The default is a regular file, and no more.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FileInfo {
    pub(crate) mode: Option<u32>,
    pub(crate) time: Option<Timestamp>,
    pub(crate) special: Option<Special>,
}

/// A file that has no content. Its object is empty.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Special {
    /// A symbolic link to this path.
    Symlink(Vec<u8>),
    /// A named pipe.
    Fifo,
    /// The node of a character device.
    CharDevice(Device),
    /// The node of a block device.
    BlockDevice(Device),
}

/// The numbers of a device node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    /// Which driver.
    pub major: u64,
    /// Which of its devices.
    pub minor: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Timestamp {
    /// Since 1970.
    pub(crate) seconds: i64,
    /// These are added, also to a time before 1970.
    pub(crate) nanos: u32,
}

impl FileInfo {
    /// That of a file, which is regular unless it is `special`.
    pub fn of(file: &Metadata, special: Option<Special>) -> Self {
        let time = Timestamp { seconds: file.mtime(), nanos: file.mtime_nsec() as u32 };
        Self { mode: Some(file.mode()), time: Some(time), special }
    }

    /// What an object's attributes say, without those that make no sense. An object that has data is
    /// a regular file whatever they say, so that the data is not lost.
    pub fn read(store: &dyn Readable, object: &ObjectName) -> bluestore::Result<Self> {
        let ObjectName { collection, name } = object;
        let query = Query::all().starting_at(PREFIX).before(PAST_PREFIX);
        let mut facts = BTreeMap::new();
        for attribute in query.items(|query| store.attr_list(collection, name, query)) {
            let (key, value) = attribute?;
            let is_named =
                |fact: &&str| key.strip_prefix(PREFIX.as_bytes()) == Some(fact.as_bytes());
            let known = [MODE, TIME, TYPE, TARGET, DEVICE].into_iter().find(is_named);
            facts.extend(known.map(|fact| (fact, value)));
        }
        let mode = text(&facts, MODE).and_then(|digits| u32::from_str_radix(digits, 8).ok());
        let time = text(&facts, TIME).and_then(Timestamp::parse);
        let special = match Special::parse(&facts) {
            Some(_) if store.stat(collection, name)?.size > 0 => None,
            special => special,
        };
        Ok(Self { mode, time, special })
    }

    /// Its attributes.
    pub fn parts(&self) -> impl Iterator<Item = Part> {
        let mode = self.mode.map(|mode| (MODE, format!("{:04o}", mode & 0o7777).into()));
        let time = self.time.map(|it| (TIME, format!("{}.{:09}", it.seconds, it.nanos).into()));
        let facts = self.special.iter().flat_map(Special::facts).chain(mode).chain(time);
        facts.map(|(fact, value)| {
            Part::Entry(Table::Attributes, format!("{PREFIX}{fact}").into(), value)
        })
    }

    /// `None` for a regular file.
    pub fn special(&self) -> Option<&Special> {
        self.special.as_ref()
    }

    /// The mode to give a restored file. An object from elsewhere must not become a program that runs
    /// as whoever restored it, nor open a device to other users.
    pub fn restored_mode(&self) -> Option<u32> {
        let bits = match self.special {
            None | Some(Special::Fifo) => 0o777,
            Some(Special::CharDevice(_) | Special::BlockDevice(_)) => 0o700,
            Some(Special::Symlink(_)) => return None,
        };
        self.mode.map(|mode| mode & bits)
    }

    /// The time of its last change: seconds since 1970, and nanoseconds to add.
    pub fn time(&self) -> Option<(i64, u32)> {
        self.time.map(|time| (time.seconds, time.nanos))
    }

    /// Gives a restored regular file its mode and time.
    pub fn apply(&self, file: &File) -> io::Result<()> {
        let time = self.time.and_then(Timestamp::to_system_time);
        time.map_or(Ok(()), |time| file.set_modified(time))?;
        let permissions = self.restored_mode().map(Permissions::from_mode);
        permissions.map_or(Ok(()), |permissions| file.set_permissions(permissions))
    }
}

type Facts = BTreeMap<&'static str, Bytes>;

fn text<'a>(facts: &'a Facts, name: &str) -> Option<&'a str> {
    str::from_utf8(facts.get(name)?).ok()
}

impl Special {
    /// What its attribute `file.type` says.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Symlink(_) => "symlink",
            Self::Fifo => "fifo",
            Self::CharDevice(_) => "char-device",
            Self::BlockDevice(_) => "block-device",
        }
    }

    /// Its attributes, named without `file.`: `type`, and any `target` or `device`.
    pub fn facts(&self) -> impl Iterator<Item = (&'static str, Bytes)> {
        let detail = match self {
            Self::Symlink(target) => Some((TARGET, target.clone().into())),
            Self::Fifo => None,
            Self::CharDevice(Device { major, minor })
            | Self::BlockDevice(Device { major, minor }) => {
                Some((DEVICE, format!("{major},{minor}").into()))
            }
        };
        [(TYPE, self.type_name().into())].into_iter().chain(detail)
    }

    fn parse(facts: &Facts) -> Option<Self> {
        let device = || {
            let (major, minor) = text(facts, DEVICE)?.split_once(',')?;
            Some(Device { major: major.parse().ok()?, minor: minor.parse().ok()? })
        };
        match text(facts, TYPE)? {
            "symlink" => facts.get(TARGET).map(|target| Self::Symlink(target.to_vec())),
            "fifo" => Some(Self::Fifo),
            "char-device" => device().map(Self::CharDevice),
            "block-device" => device().map(Self::BlockDevice),
            _ => None,
        }
    }
}

impl Timestamp {
    fn parse(text: &str) -> Option<Self> {
        let (seconds, nanos) = text.split_once('.').filter(|(_, nanos)| nanos.len() == 9)?;
        Some(Self { seconds: seconds.parse().ok()?, nanos: nanos.parse().ok()? })
    }

    fn to_system_time(self) -> Option<SystemTime> {
        let distance = Duration::from_secs(self.seconds.unsigned_abs());
        let whole = match self.seconds {
            0.. => SystemTime::UNIX_EPOCH.checked_add(distance),
            _ => SystemTime::UNIX_EPOCH.checked_sub(distance),
        };
        whole?.checked_add(Duration::from_nanos(self.nanos.into()))
    }
}
