//! RocksDB's properties, and the errors of it and its files, which name the file at fault.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::User;
use rocksdb::{CStrLike, DB, ErrorKind, properties};

use crate::Error;

/// RocksDB's C API gives a status only as text, so its kind has to be read from that.
pub(super) fn convert(error: rocksdb::Error) -> Error {
    let text = error.as_ref();
    let kind = match error.kind() {
        ErrorKind::Corruption => return Error::Damaged { detail: error.into_string() },
        ErrorKind::IOError if text.contains("BlueFS is damaged") => {
            return Error::Damaged { detail: error.into_string() };
        }
        ErrorKind::IOError if text.contains("No space left on device") => {
            io::ErrorKind::StorageFull
        }
        ErrorKind::IOError if text.contains("Disk quota exceeded") => io::ErrorKind::QuotaExceeded,
        ErrorKind::IOError if text.contains("Permission denied") => io::ErrorKind::PermissionDenied,
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, error).into()
}

pub(super) fn property(db: &DB, name: impl CStrLike) -> u64 {
    db.property_int_value(name).ok().flatten().unwrap_or(0)
}

pub(super) fn level0_tables(db: &DB) -> u64 {
    property(db, properties::num_files_at_level(0))
}

pub(super) fn unflushed_bytes(db: &DB, filter_bytes: u64) -> u64 {
    let rows = [properties::NUM_ENTRIES_ACTIVE_MEM_TABLE, properties::NUM_ENTRIES_IMM_MEM_TABLES];
    match rows.into_iter().all(|name| property(db, name) == 0) {
        true => 0,
        false => property(db, properties::CUR_SIZE_ALL_MEM_TABLES).saturating_sub(filter_bytes),
    }
}

/// BlueFS's error as an I/O error.
pub(super) fn to_io(error: bluestore_bluefs::Error) -> io::Error {
    let kind = match error {
        bluestore_bluefs::Error::NotFound(_) => io::ErrorKind::NotFound,
        _ if error.is_no_space() => io::ErrorKind::StorageFull,
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, error)
}

/// `error`, saying where it happened.
pub(super) fn at(path: &Path, error: &io::Error) -> Error {
    if let Some(bluestore_bluefs::Error::Damaged(damage)) =
        error.get_ref().and_then(|it| it.downcast_ref())
    {
        return Error::Damaged { detail: format!("{}: {damage}", path.display()) };
    }
    let denial = (error.kind() == io::ErrorKind::PermissionDenied).then(|| denial(path, error));
    let text = denial.flatten().unwrap_or_else(|| format!("{}: {error}", path.display()));
    io::Error::new(error.kind(), text).into()
}

/// The absence of a file that the store cannot do without is damage.
pub(super) fn missing(path: &Path) -> Error {
    Error::Damaged { detail: format!("{} is missing", path.display()) }
}

/// An error from opening the database in `folder`. RocksDB calls a table that it may not read
/// corrupt, and does not say whose it is.
pub(super) fn at_open(folder: &Path, error: rocksdb::Error) -> Error {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let named =
        entries.filter(|entry| error.as_ref().contains(&*entry.file_name().to_string_lossy()));
    let denied = named.map(|entry| entry.path()).find_map(|path| {
        let error = File::open(&path).err()?;
        (error.kind() == io::ErrorKind::PermissionDenied).then(|| at(&path, &error))
    });
    denied.unwrap_or_else(|| convert(error))
}

/// What is in the way is the last part of `path` that can be seen: the file itself, the folder that
/// it was to be made in, or a folder that may not be entered.
fn denial(path: &Path, error: &io::Error) -> Option<String> {
    let mut parts = path.ancestors().chain([Path::new(".")]);
    let (obstacle, found) = parts.find_map(|part| Some((part, part.metadata().ok()?)))?;
    let user = User::from_uid(found.uid().into()).ok().flatten();
    let owner = user.map_or_else(|| format!("user {}", found.uid()), |user| user.name);
    let mode = found.mode() & 0o7777;
    Some(format!("{}, which belongs to {owner} and has mode {mode:o}: {error}", obstacle.display()))
}
