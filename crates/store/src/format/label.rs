//! The sector that says what a device holds.
//!
//! ```text
//!  0  magic, 16 bytes        48  journal size, u64      59  short header, u8
//! 16  format version, u32    56  database layout, u8    64  the db device's size, u64
//! 20  allocation unit, u32   57  role, u8               72  its path's length, u16, and its path
//! 24  UUID, 16 bytes         58  sparse, u8            508  CRC32C
//! 40  size, u64
//! ```
//!
//! Magic, version and checksum keep their places in every format.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::BLOCK;
use super::header::Header;
use super::sector::{self, BadSector, Sector};
use crate::{CommitMode, ErrorKind, FORMAT_VERSION, Record, Result};

const MAGIC: &[u8; 16] = b"bluestore label\n";

/// The largest allocation unit, and the grain of a journal's size; so the data starts on a unit.
pub(crate) const GRAIN: u64 = 64 << 10;
const MAX_JOURNAL: u64 = 1 << 30;

/// The bytes that are left in the sector for the db device's path.
pub(crate) const MAX_PATH: usize = 434;

/// What the device says of the store on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Label {
    /// The disk format.
    pub format: u32,
    /// Ties the device to its key-value store.
    pub uuid: String,
    /// The bytes of the device that the store uses.
    pub size: u64,
    /// The least space that is ever allocated.
    pub allocation_unit: u64,
    /// Where transactions become durable.
    pub commit: CommitMode,
    /// The journal's size, or 0 if there is none.
    pub journal_size: u64,
    /// Where the metadata is.
    pub db: DbLayout,
    /// The second device, which then has the journal and, as far as it fits, the metadata.
    pub db_device: Option<DbDevice>,
    /// Whether the store was made on a file with holes.
    pub sparse: bool,
    pub(crate) header: Header,
}

/// Where a store keeps its metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, serde::Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum DbLayout {
    /// In RocksDB, on the device.
    Device,
    /// In the key-value store of [`Parts::new`](crate::Parts::new), or in the folder `db` of a
    /// store that has not been upgraded.
    External,
}

/// A store's second device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DbDevice {
    /// Where it last was, and is looked for.
    pub path: PathBuf,
    /// The bytes of it that the store uses.
    pub size: u64,
}

/// Which of its store's devices a label is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Main = 0,
    Db = 1,
    /// A db device whose mkfs may not have finished. It holds nothing yet.
    UnusedDb = 2,
}

impl Label {
    /// With a short header, and its metadata elsewhere.
    pub(crate) fn new(uuid: Uuid, size: u64, unit: u64, journal_size: u64) -> Self {
        Self {
            format: FORMAT_VERSION,
            uuid: uuid.to_string(),
            size,
            allocation_unit: unit,
            commit: if journal_size == 0 { CommitMode::KvLog } else { CommitMode::Journal },
            journal_size,
            db: DbLayout::External,
            db_device: None,
            sparse: false,
            header: Header::SHORT,
        }
    }

    /// The bytes of the device that hold objects' data and, between them, any metadata.
    pub fn data(&self) -> Range<u64> {
        match self.db_device {
            Some(_) => self.header.end..self.size,
            None => self.journal().end..self.size,
        }
    }

    /// On the db device, if there is one.
    pub(crate) fn journal(&self) -> Range<u64> {
        self.header.end..self.header.end + self.journal_size
    }

    pub(crate) fn uuid_bytes(&self) -> [u8; 16] {
        Uuid::parse_str(&self.uuid).expect("the store made this UUID").into_bytes()
    }

    pub(crate) fn encode(&self, role: Role) -> Sector {
        sector::encode(MAGIC, |out| {
            out.put_u32_le(self.format);
            out.put_u32_le(self.allocation_unit as u32);
            out.put_slice(&self.uuid_bytes());
            out.put_u64_le(self.size);
            out.put_u64_le(self.journal_size);
            let db = u8::from(self.db == DbLayout::Device) + u8::from(self.db_device.is_some());
            let is_short = self.header == Header::SHORT;
            out.put_slice(&[db, role as u8, self.sparse.into(), is_short.into(), 0, 0, 0, 0]);
            if let Some(DbDevice { path, size }) = &self.db_device {
                out.put_u64_le(*size);
                out.put_u16_le(path.as_os_str().len() as u16);
                out.put_slice(path.as_os_str().as_bytes());
            }
        })
    }

    pub(crate) fn decode(bytes: &Sector) -> Result<(Self, Role)> {
        let mut fields = sector::fields(MAGIC, bytes).map_err(|bad| match bad {
            BadSector::OtherMagic => ErrorKind::NoLabel,
            BadSector::Checksum => Record::Label.into(),
        })?;
        let format = fields.get_u32_le();
        if format > FORMAT_VERSION {
            return Err(ErrorKind::NewerFormat(format).into());
        }
        let unit = fields.get_u32_le().into();
        let uuid = Uuid::from_u128(fields.get_u128());
        let (size, journal_size) = (fields.get_u64_le(), fields.get_u64_le());
        let mut label = Self { format, ..Self::new(uuid, size, unit, journal_size) };
        match label.decode_layout(fields).filter(|_| label.is_sound()) {
            Some(role) => Ok((label, role)),
            None => Err(Record::Label.into()),
        }
    }

    fn decode_layout(&mut self, mut fields: &[u8]) -> Option<Role> {
        let [db @ 0..=2, role, sparse @ 0..=1, short @ 0..=1, 0, 0, 0, 0] =
            fields.get_u64_le().to_le_bytes()
        else {
            return None;
        };
        self.sparse = sparse == 1;
        // The first format had no other header, and so no flag.
        self.header = if short == 1 || self.format == 1 { Header::SHORT } else { Header::LONG };
        self.db = if db == 0 { DbLayout::External } else { DbLayout::Device };
        if db < 2 {
            return (role == 0).then_some(Role::Main);
        }
        let (size, len) = (fields.get_u64_le(), fields.get_u16_le().into());
        self.db_device =
            Some(DbDevice { path: OsStr::from_bytes(fields.get(..len)?).into(), size });
        [Role::Main, Role::Db, Role::UnusedDb].get(usize::from(role)).copied()
    }

    fn is_sound(&self) -> bool {
        let unit = self.allocation_unit;
        let holds_journal =
            |db: &DbDevice| db.size.is_multiple_of(unit) && db.size > self.journal().end;
        self.format > 0
            && is_allocation_unit(unit)
            && is_journal_size(self.journal_size)
            && self.size.is_multiple_of(unit)
            && !self.data().is_empty()
            && self.db_device.as_ref().is_none_or(holds_journal)
    }
}

pub(crate) fn is_allocation_unit(unit: u64) -> bool {
    unit.is_power_of_two() && (BLOCK..=GRAIN).contains(&unit)
}

pub(crate) fn is_journal_size(size: u64) -> bool {
    size.is_multiple_of(GRAIN) && size <= MAX_JOURNAL
}
