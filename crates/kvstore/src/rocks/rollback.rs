//! Finding out that the database has lost changes, before RocksDB makes the loss final.
//!
//! RocksDB takes damage near the end of its MANIFEST for a write that a crash tore. It opens with
//! what comes before, and deletes the tables that the rest named. So a clean close leaves a
//! [`Seal`], and an open compares the files with it. The comparison only reads.

use std::io::ErrorKind;
use std::sync::Arc;

use rocksdb::{DB, Options};

use super::home::Home;
use super::manifest::{CURRENT, Manifest};
use super::options::{RocksOptions, for_reading};
use super::seal::Seal;
use super::status::{at, convert, missing};
use crate::{Error, Result, Rollback};

/// Why a database may be opened.
#[derive(PartialEq, Eq)]
pub(super) enum Verdict {
    Intact,
    /// The seal is no longer true, and the caller has accepted that.
    RollbackAccepted,
}

/// Opens the database for reading with `tuning`, unless it has lost changes.
pub(super) fn open_checked(
    home: &dyn Home,
    tuning: &Options,
    options: &RocksOptions,
) -> Result<(DB, Verdict)> {
    let mut verdict = Verdict::Intact;
    let mut judge = |error| match error {
        Error::RolledBack { .. } if options.accept_rollback => {
            verdict = Verdict::RollbackAccepted;
            Ok(None)
        }
        error => Err(error),
    };
    let seal = check_manifest(home).or_else(&mut judge)?;
    let db = DB::open_for_read_only(tuning, home.db_path(), false)
        .map_err(|error| home.open_error(error))?;
    let found = db.latest_sequence_number();
    if let Some(Seal { sequence: expected, .. }) = seal.filter(|seal| found < seal.sequence) {
        let cause = Rollback::Behind { expected, found };
        judge(Error::RolledBack { path: home.path().into(), cause })?;
    }
    check_tables(home, &db)?;
    Ok((db, verdict))
}

/// `tuning`, changed so that a reader sees only the tables. They hold all that a seal speaks of,
/// and replaying a long log takes seconds.
pub(super) fn without_logs(home: &dyn Home, tuning: Options) -> Options {
    let mut tuning = for_reading(tuning);
    home.hide_logs(&mut tuning);
    tuning
}

/// Opens only the tables, for reading, and checks nothing.
pub(super) fn open_tables(home: &dyn Home, tuning: &Options) -> Result<DB> {
    let tuning = without_logs(home, tuning.clone());
    DB::open_for_read_only(&tuning, home.db_path(), false).map_err(convert)
}

/// Gives the seal, if there is one and the MANIFEST agrees with it.
fn check_manifest(home: &dyn Home) -> Result<Option<Seal>> {
    let manifest = Manifest::current(home)?;
    let Some(seal) = Seal::read(home)? else { return Ok(None) };
    if manifest.number < seal.manifest {
        let path = home.path_of(CURRENT);
        return Err(Error::RolledBack { path, cause: Rollback::OlderManifest });
    }
    let path = manifest.path.clone();
    if manifest.number == seal.manifest
        && manifest.fingerprint(seal.fingerprint.len)? != seal.fingerprint
    {
        return Err(Error::RolledBack { path, cause: Rollback::ManifestChanged });
    }
    Ok(Some(seal))
}

/// RocksDB opens only a few of its tables at first, and would miss the others when it is too late.
fn check_tables(home: &dyn Home, db: &DB) -> Result<()> {
    for table in db.live_files().map_err(convert)? {
        let name = table.name.trim_start_matches('/');
        let path = home.path_of(name);
        let len = home.len(name).map_err(|error| match error.kind() {
            ErrorKind::NotFound => missing(&path),
            _ => at(&path, &error),
        })?;
        if len != table.size as u64 {
            let detail = format!("{} has {len} bytes, not {}", path.display(), table.size);
            return Err(Error::Damaged { detail });
        }
    }
    Ok(())
}

/// Seals a database when it is dropped, which must be after RocksDB has closed the MANIFEST.
pub(super) struct Sealer {
    pub(super) home: Arc<dyn Home>,
    pub(super) tuning: Options,
}

impl Sealer {
    fn seal(&self) -> Result<()> {
        let home = &*self.home;
        // Measured as the next open will measure it, so that the two cannot disagree.
        let db = open_tables(home, &self.tuning)?;
        let manifest = Manifest::current(home)?;
        let seal = Seal {
            sequence: db.latest_sequence_number(),
            manifest: manifest.number,
            fingerprint: manifest.fingerprint(u64::MAX)?,
        };
        Ok(seal.write(home)?)
    }
}

impl Drop for Sealer {
    fn drop(&mut self) {
        // On a full disk the older seal stays, and is still true.
        let _ = self.seal();
    }
}
