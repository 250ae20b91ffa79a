//! Copies between a folder and BlueFS.

use std::fs;

use bluestore_kvstore::{Error, KvStore, Location, RocksKv};
use rstest::rstest;
use tempfile::tempdir;

use super::rig::{MIB, Rig};
use crate::rocks::{contents, crash_image, create, files, open};
use crate::{numbered, unbroken_count};

#[rstest]
fn a_store_goes_to_a_folder_and_back(#[values(true, false)] crashed: bool) {
    let (rig, scratch) = (Rig::new(true, 0, 16 * MIB), tempdir().unwrap());
    let kv = rig.create(&rig.mount());
    (0..15).for_each(|n| kv.submit_sync(&numbered(n, 100_000)).unwrap());
    if crashed {
        rig.crash(kv)
    } else {
        drop(kv)
    }

    let (folder, written) = (scratch.path().join("new/db"), rig.device().stats().writes);
    RocksKv::copy(Location::BlueFs(rig.mount()), &folder).unwrap();
    assert_eq!(rig.device().stats().writes, written);
    let stock = rocksdb::DB::open_for_read_only(&rocksdb::Options::default(), &folder, false);
    assert_eq!(stock.unwrap().get(b"S\0\0\0\0\x0e").unwrap().unwrap().len(), 100_000);
    open(&folder).unwrap().submit(&numbered(15, 1)).unwrap();

    let (back, before) = (Rig::new(true, 1, 16 * MIB), contents(&folder).unwrap());
    RocksKv::copy(&folder, Location::BlueFs(back.mount())).unwrap();
    assert!(contents(&folder).unwrap() == before);
    back.crash(());
    let fs = back.mount();
    assert!(!fs.list().iter().any(|name| name.starts_with("LO")), "{:?}", fs.list());
    assert_eq!(unbroken_count(&back.open(&fs).unwrap()), 16);
}

#[test]
fn a_gap_in_the_log_of_a_folder_ends_replay_in_the_copy() {
    const PAGE: usize = 4096;
    let (scratch, image) = (tempdir().unwrap(), tempdir().unwrap());
    let kv = create(scratch.path()).unwrap();
    // With its framing, each batch fills one page.
    (0..20).for_each(|n| kv.submit(&numbered(n, PAGE - if n == 0 { 37 } else { 33 })).unwrap());
    kv.sync().unwrap();
    crash_image(scratch.path(), image.path());
    let log = files(image.path(), "log").pop().unwrap();
    let mut bytes = fs::read(&log).unwrap();
    bytes[3 * PAGE..4 * PAGE].fill(0);
    fs::write(log, bytes).unwrap();

    let rig = Rig::new(true, 0, 8 * MIB);
    RocksKv::copy(image.path(), Location::BlueFs(rig.mount())).unwrap();
    assert_eq!(unbroken_count(&rig.open(&rig.mount()).unwrap()), 3);
}

#[test]
fn a_copy_replaces_nothing_and_one_that_fails_leaves_nothing() {
    let (rig, scratch) = (Rig::new(true, 0, MIB), tempdir().unwrap());
    let (fs, folder) = (rig.mount(), scratch.path());
    assert!(matches!(
        RocksKv::copy(folder, Location::BlueFs(fs.clone())),
        Err(Error::Foreign { .. })
    ));
    let kv = create(folder).unwrap();
    kv.submit(&numbered(0, 2 << 20)).unwrap();
    assert!(matches!(
        RocksKv::copy(folder, Location::BlueFs(fs.clone())),
        Err(Error::Locked { .. })
    ));
    drop(kv);
    assert!(RocksKv::copy(folder, Location::BlueFs(fs.clone())).unwrap_err().is_no_space());
    assert!(fs.list().is_empty());

    drop(rig.create(&fs));
    assert!(matches!(
        RocksKv::copy(folder, Location::BlueFs(fs.clone())),
        Err(Error::NotEmpty { .. })
    ));
    assert!(matches!(
        RocksKv::copy(Location::BlueFs(fs.clone()), folder),
        Err(Error::NotEmpty { .. })
    ));
    assert_eq!(unbroken_count(&open(folder).unwrap()), 1);
}

#[test]
fn a_copy_that_is_cut_at_any_step_is_whole_or_no_store() {
    let scratch = tempdir().unwrap();
    create(scratch.path()).unwrap().submit(&numbered(0, 10)).unwrap();
    for steps in 0.. {
        let rig = Rig::new(true, steps, MIB);
        let fs = rig.mount();
        rig.device().power().cut_after(steps);
        let copied = RocksKv::copy(scratch.path(), Location::BlueFs(fs.clone()));
        rig.crash(fs);
        match rig.open_read_only(&rig.mount()) {
            Ok(kv) => assert_eq!(unbroken_count(&kv), 1),
            Err(Error::Missing { .. } | Error::Foreign { .. }) if copied.is_err() => {}
            Err(error) => panic!("after {steps} steps: {error}"),
        }
        if copied.is_ok() {
            return assert!(steps > 10);
        }
    }
}
