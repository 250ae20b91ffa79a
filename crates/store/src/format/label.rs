//! The sector that says what a device holds.
//!
//! ```text
//!  0  magic, 16 bytes        48  journal size, u64      60  BlueFS's slot, u8
//! 16  format version, u32    56  database layout, u8    64  the db device's size, u64,
//! 20  allocation unit, u32   57  role, u8                   or else a moved journal's address
//! 24  UUID, 16 bytes         58  sparse, u8             72  its path's length, u16, and its path
//! 40  size, u64              59  header, u8            508  CRC32C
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
use super::header::{Header, Slot};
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
    pub(crate) slot: Slot,
    /// Where the journal is in the data area, if it came from a db device that was removed.
    pub(crate) moved_journal: Option<u64>,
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
    /// A db device whose mkfs may not have finished, or that has been given up. It counts as blank.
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
            slot: Slot::First,
            moved_journal: None,
        }
    }

    /// The bytes of the device that hold objects' data and, between them, any metadata.
    pub fn data(&self) -> Range<u64> {
        match (&self.db_device, self.moved_journal) {
            (None, None) => self.journal().end..self.size,
            _ => self.header.end..self.size,
        }
    }

    /// On the db device, if there is one.
    pub(crate) fn journal(&self) -> Range<u64> {
        let start = self.moved_journal.unwrap_or(self.header.end);
        start..start + self.journal_size
    }

    /// The copies of the stamp that can be trusted: earlier formats wrote only the first.
    pub(crate) fn stamps(&self) -> Vec<u64> {
        self.header.stamps()[..if self.format < 3 { 1 } else { 2 }].to_vec()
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
            let header = Header::ALL.iter().take_while(|&&it| it != self.header).count() as u8;
            out.put_slice(&[db, role as u8, self.sparse.into(), header, self.slot as u8, 0, 0, 0]);
            self.moved_journal.into_iter().for_each(|address| out.put_u64_le(address));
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
        let [db @ 0..=2, role, sparse @ 0..=1, header, slot, 0, 0, 0] =
            fields.get_u64_le().to_le_bytes()
        else {
            return None;
        };
        self.sparse = sparse == 1;
        // The first format had no other header, and so no flag.
        let header = *Header::ALL.get(usize::from(header))?;
        self.header = if self.format == 1 { Header::FORMAT_1 } else { header };
        self.slot = *[Slot::First, Slot::Second].get(usize::from(slot))?;
        self.db = if db == 0 { DbLayout::External } else { DbLayout::Device };
        if db < 2 {
            self.moved_journal = Some(fields.get_u64_le()).filter(|&address| address != 0);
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
        let is_in_data = |start: u64| {
            let room = self.size.checked_sub(start).filter(|_| start >= self.header.end);
            start.is_multiple_of(unit) && room.is_some_and(|room| room >= self.journal_size)
        };
        self.format > 0
            && is_allocation_unit(unit)
            && is_journal_size(self.journal_size)
            && self.size.is_multiple_of(unit)
            && self.moved_journal.is_none_or(is_in_data)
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
