mod bluefs;
mod folder;
mod full;
mod owner;
mod read_only;
mod rescue;
mod rollback;
mod tombstone_model;
mod tombstones;
mod tuning;
mod upkeep;
mod wal;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::{fs, io};

use bluestore_kvstore::{Result, RocksKv, RocksOptions};

use crate::router;

/// Memtables of 1 MiB, so that a short test sees flushes and recycled logs.
pub(crate) fn smallest(wal: bool) -> RocksOptions {
    let mut options = RocksOptions::default();
    options.wal = wal;
    options.memory_bytes = 0;
    options
}

/// Says so past the test harness, which would swallow `eprintln!`.
fn skip(why: &str) {
    let _ = writeln!(io::stderr(), "SKIP: {why}");
}

fn create(path: &Path) -> Result<RocksKv> {
    RocksKv::create(path, router(), &smallest(true))
}

fn open(path: &Path) -> Result<RocksKv> {
    RocksKv::open(path, router(), &smallest(true))
}

fn open_read_only(path: &Path) -> Result<RocksKv> {
    RocksKv::open_read_only(path, router(), &smallest(true))
}

fn contents(folder: &Path) -> io::Result<BTreeMap<OsString, Vec<u8>>> {
    let read = |entry: fs::DirEntry| Ok((entry.file_name(), fs::read(entry.path())?));
    fs::read_dir(folder)?.map(|entry| read(entry?)).collect()
}

/// Copies the folder of an open store, as killing its process would leave it.
pub(crate) fn crash_image(from: &Path, to: &Path) {
    // Two equal readings show that no background work fell between the files.
    let files = loop {
        if let (Ok(first), Ok(second)) = (contents(from), contents(from))
            && first == second
        {
            break first;
        }
    };
    fs::create_dir_all(to).unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(to.join(name), bytes).unwrap());
}

/// The files of one kind, oldest first.
fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|path| path.extension() == Some(extension.as_ref())).collect();
    paths.sort();
    paths
}
