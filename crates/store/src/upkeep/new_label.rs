//! Works out a new store's label from the options of mkfs. Nothing here does I/O.

use uuid::Uuid;

use crate::format::header::Header;
use crate::format::label::{GRAIN, is_allocation_unit, is_journal_size};
use crate::{
    CommitMode, DbDevice, DbLayout, Error, ErrorKind, FORMAT_VERSION, Label, MkfsOptions, Result,
};

const MAX_DEFAULT_JOURNAL: u64 = 32 << 20;
const MIN_DATA: u64 = 256 << 10;

/// The least that holds RocksDB, its reserve and some data; and the least that a db device must
/// have besides the journal.
const MIN_WITH_METADATA: u64 = 12 << 20;

/// No store fits on less.
pub(super) const MIN_DEVICE: u64 = Header::FORMAT_1.end + MIN_DATA;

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
    let mut label = Label::with(format(db, options)?, uuid, size / unit * unit, unit, journal_size);
    label.db = db;
    if let Some(DbDevice { path, size }) = db_device {
        require(size, label.journal().end + MIN_WITH_METADATA)?;
        label.db_device = Some(DbDevice { path, size: size / unit * unit });
    }
    require(size, label.data().start + least_data(db))?;
    Ok(label)
}

/// Not resolved: a name under /dev/disk outlives the /dev/sdX that it stands for today.
#[cfg(feature = "rocksdb")]
pub(super) fn db_path_for_label(given: &std::path::Path) -> Result<std::path::PathBuf> {
    use crate::format::label::MAX_PATH;

    let path = std::path::absolute(given).map_err(Error::io(given))?;
    if path.as_os_str().len() > MAX_PATH || path.to_str().is_none() {
        let expected = format!("a path of at most {MAX_PATH} bytes of UTF-8");
        return Err(Error::bad_value("db device", path.display(), expected));
    }
    Ok(path)
}

pub(super) fn least_data(db: DbLayout) -> u64 {
    match db {
        DbLayout::Device => MIN_WITH_METADATA,
        DbLayout::Folder => MIN_DATA,
    }
}

fn require(size: u64, needed: u64) -> Result<()> {
    if size < needed { Err(ErrorKind::DeviceTooSmall { size, needed }.into()) } else { Ok(()) }
}

fn format(db: DbLayout, options: &MkfsOptions) -> Result<u32> {
    if let Some(asked) = options.db.filter(|&asked| asked != db) {
        return Err(Error::bad_value(
            "database layout",
            asked,
            format!("{db}, for this kind of mkfs"),
        ));
    }
    if let Some(path) = options.db_device.as_ref().filter(|_| db == DbLayout::Folder) {
        let expected = "none, since the database is not on a device";
        return Err(Error::bad_value("db device", path.display(), expected));
    }
    let oldest = if db == DbLayout::Device { 2 } else { 1 };
    match options.format.unwrap_or(oldest) {
        format if (oldest..=FORMAT_VERSION).contains(&format) => Ok(format),
        format => Err(Error::bad_value("format", format, format!("{oldest} to {FORMAT_VERSION}"))),
    }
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
