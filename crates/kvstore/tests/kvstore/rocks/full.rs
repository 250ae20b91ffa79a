use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::{fs, io};

use bluestore_kvstore::{KvStore, RocksKv};
use rstest::rstest;

use super::{open, smallest};
use crate::{numbered, router, unbroken_count};

/// A filesystem of 16 MiB, unmounted when dropped.
struct SmallFilesystem<'a>(&'a Path);

impl<'a> SmallFilesystem<'a> {
    fn mount(at: &'a Path) -> Option<Self> {
        let mount =
            Command::new("mount").args(["-t", "tmpfs", "-osize=16m", "tmpfs"]).arg(at).output();
        mount.is_ok_and(|output| output.status.success()).then(|| Self(at))
    }
}

impl Drop for SmallFilesystem<'_> {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.0).status();
    }
}

#[rstest]
fn a_full_filesystem_stops_writes_for_good_and_loses_nothing(#[values(true, false)] wal: bool) {
    let scratch = tempfile::tempdir().unwrap();
    let Some(_mounted) = SmallFilesystem::mount(scratch.path()) else {
        writeln!(io::stderr(), "SKIP: mounting a small filesystem needs root").unwrap();
        return;
    };
    let (db, ballast) = (scratch.path().join("db"), scratch.path().join("ballast"));
    fs::write(&ballast, vec![1; 12 << 20]).unwrap();
    let kv = RocksKv::create(&db, router(), &smallest(wal)).unwrap();

    let write = |n| kv.submit_sync(&numbered(n, 100_000));
    let (synced, error) = (0..100).find_map(|n| Some((n, write(n).err()?))).unwrap();
    assert!(error.is_no_space(), "{error}");

    fs::remove_file(ballast).unwrap();
    assert!(kv.submit(&numbered(synced + 1, 1)).unwrap_err().is_no_space());
    assert!(kv.sync().unwrap_err().is_no_space());
    assert!(unbroken_count(&kv) >= synced);
    drop(kv);
    assert!(unbroken_count(&open(&db).unwrap()) >= synced);
}
