use std::fs;

use bluestore_kvstore::{Batch, Error, KvStore, RocksKv};
use rstest::rstest;
use tempfile::tempdir;

use super::{crash_image, create, files, open, smallest};
use crate::{BITS, PLAIN, numbered, router, unbroken_count};

#[rstest]
fn short_runs_do_not_pile_up_files(#[values(true, false)] wal: bool) {
    let scratch = tempdir().unwrap();
    drop(create(scratch.path()).unwrap());
    for n in 0..60 {
        let kv = RocksKv::open(scratch.path(), router(), &smallest(wal)).unwrap();
        kv.submit_sync(&numbered(n, 10)).unwrap();
    }
    let left = fs::read_dir(scratch.path()).unwrap().count();
    assert!(left < 30, "{left} files");
    assert_eq!(unbroken_count(&open(scratch.path()).unwrap()), 60);
}

#[test]
fn small_ranges_leave_no_range_tombstones() {
    let scratch = tempdir().unwrap();
    let kv = create(scratch.path()).unwrap();
    for n in 0..1000 {
        let mut batch = numbered(n, 1);
        kv.submit(&batch).unwrap();
        batch.clear();
        batch.remove_range(PLAIN, &n.to_be_bytes(), &(n + 1).to_be_bytes());
        kv.submit(&batch).unwrap();
    }
    assert_eq!(unbroken_count(&kv), 0);
    // So many range tombstones would have forced a flush.
    assert!(files(scratch.path(), "sst").is_empty());
}

#[test]
fn a_bad_merge_in_the_log_does_not_stop_the_next_open() {
    let scratch = tempdir().unwrap();
    let mut batch = numbered(0, 1);
    batch.merge(BITS, b"k", &[1]);
    batch.merge(BITS, b"k", &[1, 2]);
    let (live, image) = (create(scratch.path()).unwrap(), tempdir().unwrap());
    live.submit_sync(&batch).unwrap();
    crash_image(scratch.path(), image.path());

    let kv = open(image.path()).unwrap();
    assert!(matches!(kv.get(BITS, b"k"), Err(Error::BadMerge { .. })));
    assert_eq!(unbroken_count(&kv), 1);
}

#[test]
fn a_value_over_the_limit_is_refused() {
    let scratch = tempdir().unwrap();
    let kv = create(scratch.path()).unwrap();
    // Built in place, so that the zeros are never touched and take no memory.
    let header = b"\x01S\x00\x81\x80\x80\x80\x04";
    let mut bytes = vec![0; header.len() + (1 << 30) + 1];
    bytes[..header.len()].copy_from_slice(header);
    let refused = kv.submit(&Batch::from_bytes(bytes).unwrap());
    assert!(matches!(refused, Err(Error::TooLarge { .. })));
    kv.submit_sync(&numbered(0, 1)).unwrap();
}

#[test]
fn statistics_count_the_log_flushes_and_compactions() {
    const DATA: u64 = 400_000;
    let scratch = tempdir().unwrap();
    let kv = create(scratch.path()).unwrap();
    let copies_written = || kv.stats().bytes_written / DATA;

    let memory_when_empty = kv.stats().memory_bytes;
    kv.submit_sync(&numbered(0, DATA as usize)).unwrap();
    assert_eq!((copies_written(), kv.stats().syncs), (1, 1));
    assert!(kv.stats().memory_bytes >= memory_when_empty + DATA);
    kv.compact().unwrap();
    let before = copies_written();
    assert!(before >= 2);

    kv.submit(&numbered(1, 1)).unwrap();
    kv.submit(&numbered(0, DATA as usize)).unwrap();
    kv.compact().unwrap();
    assert_eq!(copies_written(), before + 3);
}

#[rstest]
fn a_flush_empties_the_memtables_and_makes_their_rows_durable(#[values(true, false)] wal: bool) {
    let (scratch, image) = (tempdir().unwrap(), tempdir().unwrap());
    let kv = RocksKv::create(scratch.path(), router(), &smallest(wal)).unwrap();
    assert_eq!(kv.stats().unflushed_bytes, 0);
    kv.submit(&numbered(0, 300_000)).unwrap();
    assert!((300_000..600_000).contains(&kv.stats().unflushed_bytes), "{:?}", kv.stats());

    kv.flush().unwrap();
    assert_eq!((kv.stats().unflushed_bytes, files(scratch.path(), "sst").len()), (0, 1));
    crash_image(scratch.path(), image.path());
    assert_eq!(unbroken_count(&open(image.path()).unwrap()), 1);
}

#[test]
fn one_small_row_is_few_unflushed_bytes_however_large_the_memtable() {
    let scratch = tempdir().unwrap();
    let kv = RocksKv::create(scratch.path(), router(), &Default::default()).unwrap();
    kv.submit(&numbered(0, 10)).unwrap();
    assert!((10..10_000).contains(&kv.stats().unflushed_bytes), "{:?}", kv.stats());
}

#[test]
fn held_compactions_stop_no_write_and_catch_up_once_started() {
    let (scratch, mut options) = (tempdir().unwrap(), smallest(false));
    options.hold_compactions = true;
    let kv = RocksKv::create(scratch.path(), router(), &options).unwrap();
    // Far past the number of tables at which writes stop.
    for _ in 0..50 {
        kv.submit_sync(&numbered(0, 10)).unwrap();
    }
    assert_eq!(files(scratch.path(), "sst").len(), 50);

    kv.start_compactions().unwrap();
    kv.submit_sync(&numbered(1, 10)).unwrap();
    assert_eq!(unbroken_count(&kv), 2);
    drop(kv);
    assert!(files(scratch.path(), "sst").len() < 12);
}
