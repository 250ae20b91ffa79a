//! Making room for an open by removing files that the database does not need.
//!
//! RocksDB removes them only once it has opened, and opening takes space. So the output of a
//! compaction that a crash cut short could keep it shut, and each attempt would leave more behind.

use rocksdb::{DB, Options, properties};

use super::home::Home;
use super::manifest::Manifest;
use super::names::{self, Kind};
use super::rollback::open_tables;
use super::status::{convert, property};
use crate::Result;

/// Opens a database that has passed the check for a rollback. If space runs out, this removes the
/// leftovers and tries once more.
pub(super) fn open_making_room(home: &dyn Home, tuning: &Options) -> Result<DB> {
    let names = home.list()?;
    let newest_log = names.iter().filter_map(|name| names::log_number(name)).max();
    let attempt = || {
        let opened = DB::open(tuning, home.db_path()).map_err(|error| home.open_error(error));
        if opened.as_ref().is_err_and(|error| error.is_no_space()) {
            // The lack of space is the error to report.
            let _ = remove(home, tuning, newest_log);
        }
        opened
    };
    attempt().or_else(|error| if error.is_no_space() { attempt() } else { Err(error) })
}

/// Logs after `newest_log` were made by an open that failed, and hold no rows.
fn remove(home: &dyn Home, tuning: &Options, newest_log: Option<u64>) -> Result<()> {
    // What is needed is judged by the present MANIFEST, so no crash may bring back another.
    home.sync_names()?;
    let db = open_tables(home, tuning)?;
    let tables = db.live_files().map_err(convert)?;
    let oldest_log = property(&db, properties::MIN_LOG_NUMBER_TO_KEEP);
    let manifest = Manifest::current(home)?.number;
    for name in home.names()? {
        let is_needed = match names::numbered(&name) {
            Some((Kind::Table, _)) => {
                tables.iter().any(|it| it.name.trim_start_matches('/') == name)
            }
            Some((Kind::Log, number)) => oldest_log <= number && Some(number) <= newest_log,
            Some((Kind::Manifest, number)) => number == manifest,
            Some((Kind::Draft, _)) => false,
            Some((Kind::Options, _)) | None => true,
        };
        if !is_needed {
            home.remove(&name)?;
        }
    }
    Ok(home.sync_names()?)
}
