use std::fs;

use bluestore_kvstore::{BitwiseXor, Error, KvStore, RocksKv};
use tempfile::tempdir;

use super::{contents, create, files, open, smallest};
use crate::{PLAIN, SUMS, numbered, router, unbroken_count};

#[test]
fn opening_a_missing_folder_does_not_create_it() {
    let scratch = tempdir().unwrap();
    assert!(matches!(open(&scratch.path().join("db")), Err(Error::Missing { .. })));
    assert!(contents(scratch.path()).unwrap().is_empty());
}

#[test]
fn a_foreign_folder_is_left_untouched() {
    let scratch = tempdir().unwrap();
    drop(rocksdb::DB::open_default(scratch.path()).unwrap());
    let before = contents(scratch.path()).unwrap();
    assert!(matches!(open(scratch.path()), Err(Error::Foreign { .. })));
    assert!(matches!(open(&scratch.path().join("CURRENT")), Err(Error::Foreign { .. })));
    assert!(matches!(create(scratch.path()), Err(Error::NotEmpty { .. })));
    assert_eq!(contents(scratch.path()).unwrap(), before);
}

#[test]
fn an_open_store_is_locked_until_it_is_dropped() {
    let scratch = tempdir().unwrap();
    let kv = create(scratch.path()).unwrap();
    let before = contents(scratch.path()).unwrap();
    assert!(matches!(open(scratch.path()), Err(Error::Locked { .. })));
    assert!(matches!(create(scratch.path()), Err(Error::Locked { .. })));
    assert!(contents(scratch.path()).unwrap().keys().eq(before.keys()));
    drop(kv);
    open(scratch.path()).unwrap();
}

#[test]
fn the_router_is_recorded_and_another_is_refused() {
    let scratch = tempdir().unwrap();
    drop(create(scratch.path()).unwrap());
    let marker = fs::read_to_string(scratch.path().join("KVSTORE")).unwrap();
    assert_eq!(marker, "bluestore-kvstore 1\n.T:int64_array.b:bitwise_xor\n");

    let before = contents(scratch.path()).unwrap();
    let opened = RocksKv::open(scratch.path(), router().with(SUMS, BitwiseXor), &smallest(true));
    assert!(matches!(opened, Err(Error::RouterMismatch { .. })));
    assert_eq!(contents(scratch.path()).unwrap(), before);
}

#[test]
fn the_log_can_be_on_in_one_run_and_off_in_the_next() {
    let scratch = tempdir().unwrap();
    drop(create(scratch.path()).unwrap());
    for n in 0..4 {
        let kv = RocksKv::open(scratch.path(), router(), &smallest(n % 2 == 0)).unwrap();
        assert_eq!(unbroken_count(&kv), n);
        kv.submit_sync(&numbered(n, 1)).unwrap();
    }
}

#[test]
fn a_damaged_table_is_an_error_and_not_a_short_scan() {
    let scratch = tempdir().unwrap();
    let kv = create(scratch.path()).unwrap();
    (0..100).for_each(|n| kv.submit(&numbered(n, 1000)).unwrap());
    kv.compact().unwrap();
    drop(kv);
    let table = files(scratch.path(), "sst").pop().unwrap();
    let mut bytes = fs::read(&table).unwrap();
    bytes[50_000] ^= 1;
    fs::write(&table, bytes).unwrap();

    let kv = open(scratch.path()).unwrap();
    assert!(matches!(kv.scan(PLAIN, b"", None).last(), Some(Err(Error::Damaged { .. }))));
    assert!((0..100u32).any(|n| kv.get(PLAIN, &n.to_be_bytes()).is_err()));
    kv.submit(&numbered(0, 1)).unwrap();
    assert!(matches!(kv.compact(), Err(Error::Damaged { .. })));
}
