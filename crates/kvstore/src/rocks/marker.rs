//! The file `KVSTORE`, which says that the files beside it are a store, and with which router.
//!
//! RocksDB writes before it looks at what is there, and never compares the name of the merge
//! operator. So both are settled here before RocksDB is given the path.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::home::Home;
use super::status::at;
use crate::{Error, MergeRouter, Result};

/// Holds [`HEADER`], the name of the router, and a newline.
pub(super) const MARKER: &str = "KVSTORE";
const HEADER: &str = "bluestore-kvstore 1\n";
const MAX_LEN: u64 = 1 << 20;

/// Checks that a new store would replace nothing.
pub(super) fn check_vacant(home: &dyn Home) -> Result<()> {
    let names = home.list()?;
    // A folder may be a filesystem of its own.
    match names.iter().all(|name| name == "lost+found") {
        true => Ok(()),
        false => Err(Error::NotEmpty { path: home.path().into() }),
    }
}

/// Checks that `home` holds a store made with `router`.
pub(super) fn check(home: &dyn Home, router: &MergeRouter) -> Result<()> {
    let (stored, given) = (router_name(home)?, router.name());
    match stored == given {
        true => Ok(()),
        false => Err(Error::RouterMismatch { path: home.path().into(), stored, given }),
    }
}

pub(super) fn router_name(home: &dyn Home) -> Result<String> {
    let bytes = home.read(MARKER, MAX_LEN)?;
    let text = String::from_utf8_lossy(bytes.as_deref().unwrap_or_default());
    let name = text.strip_prefix(HEADER).and_then(|rest| rest.strip_suffix('\n'));
    name.map(String::from).ok_or_else(|| Error::Foreign { path: home.path().into() })
}

/// Declares the files a store. This comes last, so that a half-made store never opens.
pub(super) fn write(home: &dyn Home, router_name: &str) -> Result<()> {
    let text = format!("{HEADER}{router_name}\n");
    let written = home.write(MARKER, &mut text.as_bytes()).and_then(|()| home.sync_names());
    written.map_err(|error| at(home.path(), &error))
}

/// Looks without taking the folder's lock.
pub(super) fn is_in(folder: &Path) -> bool {
    let mut start = [0; HEADER.len()];
    let read = File::open(folder.join(MARKER)).and_then(|mut file| file.read_exact(&mut start));
    read.is_ok() && start == HEADER.as_bytes()
}
