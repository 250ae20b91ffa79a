//! Works out a new store's label from the options of mkfs. Nothing here does I/O.

use uuid::Uuid;

use crate::format::header::Header;
use crate::format::label::{GRAIN, is_allocation_unit, is_journal_size};
use crate::space::reserve_for;
use crate::{CommitMode, DbDevice, DbLayout, Error, ErrorKind, Label, MkfsOptions, Result};

const MIB: u64 = 1 << 20;
const MAX_DEFAULT_JOURNAL: u64 = 32 * MIB;
const MIN_DATA: u64 = 192 << 10;

/// More than a new RocksDB takes, with BlueFS's log.
const FIRST_FILES: u64 = 2 * MIB;

/// What a db device must have besides the journal.
const MIN_DB_SPACE: u64 = 12 * MIB;

/// The long header protects RocksDB, so without that a device up to this size keeps its 2 MiB.
const SHORT_HEADER_UP_TO: u64 = 64 * MIB;

/// From this size on, the header and RocksDB's reserve are too small a share to make up for.
const EXACT_FROM: u64 = 256 * MIB;

/// What BlueFS starts with, for `files` bytes of RocksDB's files.
pub(crate) fn bluefs_bytes(files: u64) -> u64 {
    FIRST_FILES + files + reserve_for(files)
}

/// The length of the file for a store of `size` bytes. A small one gets the room for its metadata
/// on top.
pub(crate) fn file_size(size: u64) -> u64 {
    let metadata = Header::LONG.end + bluefs_bytes(0);
    size.max(size.max(MIB).saturating_add(metadata).min(EXACT_FROM))
}

/// Fails unless a store of `size` bytes has room for its journal and some data.
#[cfg(feature = "rocksdb")]
pub(super) fn check_size(size: u64, options: &MkfsOptions) -> Result<()> {
    let db_device = options.db_device.clone().map(|path| DbDevice { path, size: u64::MAX });
    new_label(Uuid::nil(), size, DbLayout::External, db_device, options).map(drop)
}

/// The label of a store on a device of `size` bytes.
pub(super) fn new_label(
    uuid: Uuid,
    size: u64,
    db: DbLayout,
    db_device: Option<DbDevice>,
    options: &MkfsOptions,
) -> Result<Label> {
    let unit = options.allocation_unit;
    if !is_allocation_unit(unit) {
        return Err(Error::bad_value("allocation unit", unit, "4k, 8k, 16k, 32k or 64k"));
    }
    let journal_size = journal_size(db_device.as_ref().map_or(size, |db| db.size), options)?;
    let db_device = db_device.map(|db| DbDevice { size: db.size / unit * unit, ..db });
    let short = Label { db, db_device, ..Label::new(uuid, size / unit * unit, unit, journal_size) };
    let long = Label { header: Header::LONG, ..short.clone() };
    let (least_data, wants_long) = match db {
        DbLayout::Device => (MIN_DATA + bluefs_bytes(0), true),
        DbLayout::External => (MIN_DATA, size > SHORT_HEADER_UP_TO),
    };
    let label = if wants_long && long.data().start + least_data <= size { long } else { short };
    check_db_size(&label)?;
    require(size, label.data().start + least_data).map(|()| label)
}

pub(super) fn check_db_size(label: &Label) -> Result<()> {
    label.db_device.iter().try_for_each(|db| require(db.size, label.journal().end + MIN_DB_SPACE))
}

fn require(size: u64, needed: u64) -> Result<()> {
    if size < needed { Err(ErrorKind::DeviceTooSmall { size, needed }.into()) } else { Ok(()) }
}

/// `size` is that of the device that will hold it.
fn journal_size(size: u64, options: &MkfsOptions) -> Result<u64> {
    match (options.commit, options.journal_size) {
        (CommitMode::KvLog, None) => Ok(0),
        (CommitMode::Journal, None) => {
            Ok((size / 16 / GRAIN * GRAIN).clamp(GRAIN, MAX_DEFAULT_JOURNAL))
        }
        (CommitMode::Journal, Some(size)) if size > 0 && is_journal_size(size) => Ok(size),
        (commit, Some(size)) => {
            let expected = match commit {
                CommitMode::Journal => "a multiple of 64k up to 1G",
                CommitMode::KvLog => "none, since only journal commit has a journal",
            };
            Err(Error::bad_value("journal size", size, expected))
        }
    }
}
