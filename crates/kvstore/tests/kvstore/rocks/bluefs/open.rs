//! Opening, closing, and what is refused.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;

use bluestore_kvstore::{Error, KvStore, Location, MergeRouter, RocksKv, Rollback};
use rstest::rstest;

use super::rig::{MIB, Rig, named, read, write};
use crate::rocks::smallest;
use crate::{numbered, router, unbroken_count};

#[cfg(feature = "conformance")]
#[rstest]
fn it_conforms(#[values(true, false)] wal: bool) {
    use bluestore_kvstore::conformance;

    let create =
        |rig: &Rig, router| RocksKv::create(Location::BlueFs(rig.mount()), router, &smallest(wal));
    conformance::run(|router| create(&Rig::new(wal, 0, 63 * MIB), router).unwrap());

    let rig = Rig::new(wal, 1, 16 * MIB);
    conformance::run_restarts(
        |router| create(&rig, router).unwrap(),
        |kv| {
            let router = kv.router().clone();
            rig.crash(kv);
            RocksKv::open(Location::BlueFs(rig.mount()), router, &smallest(wal)).unwrap()
        },
    );
}

#[test]
fn the_files_are_few_and_none_is_on_the_host() {
    let root = || -> BTreeSet<_> {
        fs::read_dir("/").unwrap().map(|entry| entry.unwrap().file_name()).collect()
    };
    let (before, rig) = (root(), Rig::new(true, 0, 8 * MIB));
    let fs = rig.mount();
    rig.create(&fs).submit(&numbered(0, 10)).unwrap();
    rig.open(&fs).unwrap().compact().unwrap();
    assert_eq!(unbroken_count(&rig.open_read_only(&fs).unwrap()), 1);
    assert_eq!(root(), before);

    let kinds: BTreeSet<_> =
        fs.list().iter().map(|name| name.replace(char::is_numeric, "")).collect();
    let expected =
        [".log", ".sst", "CURRENT", "IDENTITY", "KVSTORE", "MANIFEST-", "OPTIONS-", "SEAL"];
    assert_eq!(Vec::from_iter(kinds), expected);
}

/// RocksDB frees the file system only if the shim is right about its private `rocksdb_env_t`.
#[test]
fn dropping_a_store_frees_its_file_system_and_leaves_others_their_threads() {
    let (rig, other) = (Rig::new(true, 0, 8 * MIB), Rig::new(true, 1, 8 * MIB));
    let (unused, bystander) = (Arc::strong_count(rig.device()), other.create(&other.mount()));
    drop(rig.create(&rig.mount()));
    for n in 0..20 {
        let kv = rig.open(&rig.mount()).unwrap();
        kv.submit(&numbered(n, 10)).unwrap();
        assert!(Arc::strong_count(rig.device()) > unused);
        drop(kv);
        assert_eq!(Arc::strong_count(rig.device()), unused);
    }
    bystander.submit(&numbered(0, 10)).unwrap();
    bystander.compact().unwrap();
    assert_eq!(unbroken_count(&rig.open_read_only(&rig.mount()).unwrap()), 20);
}

#[test]
fn a_file_system_that_holds_something_else_is_refused() {
    let rig = Rig::new(true, 0, 8 * MIB);
    let fs = rig.mount();
    assert!(matches!(rig.open(&fs), Err(Error::Missing { .. })));
    write(&fs, "notes", b"mine");
    assert!(matches!(rig.open(&fs), Err(Error::Foreign { .. })));
    let created = RocksKv::create(Location::BlueFs(fs.clone()), router(), &smallest(true));
    assert!(matches!(created, Err(Error::NotEmpty { .. })));
    assert_eq!(fs.list(), ["notes"]);

    fs.remove("notes").unwrap();
    drop(rig.create(&fs));
    let opened = RocksKv::open(Location::BlueFs(fs), MergeRouter::new(), &smallest(true));
    assert!(matches!(opened, Err(Error::RouterMismatch { .. })));
}

#[rstest]
fn damage_after_a_clean_close_is_refused_and_nothing_is_written(#[values(true, false)] wal: bool) {
    let rig = Rig::new(wal, 0, 8 * MIB);
    rig.create(&rig.mount()).submit(&numbered(0, 10)).unwrap();
    rig.open(&rig.mount()).unwrap().submit(&numbered(1, 10)).unwrap();
    let fs = rig.mount();
    let refusal = || {
        let written = rig.device().stats().writes;
        let error = rig.open(&fs).unwrap_err();
        assert_eq!(rig.open_read_only(&fs).unwrap_err().to_string(), error.to_string());
        assert_eq!(rig.device().stats().writes, written);
        error
    };

    let table = named(&fs, ".sst").pop().unwrap();
    fs.rename(&table, "aside").unwrap();
    assert!(matches!(refusal(), Error::Damaged { detail } if detail.contains(&table)));
    fs.rename("aside", &table).unwrap();

    let manifest = fs.list().into_iter().find(|name| name.starts_with("MANIFEST")).unwrap();
    let whole = read(&fs, &manifest);
    let mut flipped = whole.clone();
    *flipped.last_mut().unwrap() ^= 1;
    for damaged in [&flipped, &whole[..whole.len() - 1]] {
        write(&fs, &manifest, damaged);
        assert!(matches!(refusal(), Error::RolledBack { cause: Rollback::ManifestChanged, .. }));
    }

    write(&fs, &manifest, &whole);
    assert_eq!(unbroken_count(&rig.open(&fs).unwrap()), 2);
}
