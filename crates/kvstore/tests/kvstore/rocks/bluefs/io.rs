//! What the device is asked to do.

use bluestore_blockdev::sim::Fault;
use bluestore_kvstore::bluefs::Purpose;
use bluestore_kvstore::{Batch, Error, KvStore};
use rstest::rstest;

use super::rig::{MIB, Rig, named};
use crate::{PLAIN, numbered, unbroken_count};

#[test]
fn a_sync_of_the_log_is_one_flush() {
    let rig = Rig::new(true, 0, 32 * MIB);
    let kv = rig.create(&rig.mount());
    kv.submit_sync(&numbered(0, 100)).unwrap();
    let before = rig.device().stats().flushes;
    (1..=50).for_each(|n| kv.submit_sync(&numbered(n, 100)).unwrap());
    assert_eq!(rig.device().stats().flushes - before, 50);
}

#[test]
fn each_request_says_which_of_rocksdbs_jobs_it_is_for() {
    let rig = Rig::new(true, 0, 32 * MIB);
    let kv = rig.create(&rig.mount());
    for _ in 0..2 {
        (0..5).for_each(|n| kv.submit_sync(&numbered(n, 100_000)).unwrap());
        kv.flush().unwrap();
    }
    kv.compact().unwrap();
    let [log, flush, compaction, other] =
        [Purpose::RocksDbLog, Purpose::RocksDbFlush, Purpose::RocksDbCompaction, Purpose::Other]
            .map(|purpose| rig.device().traffic().of(purpose));
    // A log is mirrored, and a table has parity.
    for (of, least) in [(log, 2_000_000), (flush, 1_100_000), (compaction, 550_000)] {
        assert!((least..least + least / 8).contains(&of.bytes_written) && of.flushes > 0, "{of:?}");
    }
    assert!(compaction.bytes_read > 500_000);
    assert_eq!(other, Default::default());
}

#[test]
fn replay_scans_and_compactions_read_ahead() {
    const ROWS: u32 = 900;
    let rig = Rig::new(true, 0, 32 * MIB);
    let reads = |work: &dyn Fn()| {
        let before = rig.device().stats().reads;
        work();
        rig.device().stats().reads - before
    };
    let kv = rig.create(&rig.mount());
    (0..ROWS).for_each(|n| kv.submit(&numbered(n, 800)).unwrap());
    kv.sync().unwrap();
    rig.crash(kv);

    // The log has 23 of RocksDB's blocks in about ten stripes, and the table 180.
    let fs = rig.mount();
    let replay = reads(&|| drop(rig.open_read_only(&fs).unwrap()));
    let kv = rig.open(&fs).unwrap();
    kv.submit(&numbered(1, 1)).unwrap();
    let compaction = reads(&|| kv.compact().unwrap());
    let scan = reads(&|| assert_eq!(unbroken_count(&kv), ROWS));
    assert!(replay < 20 && scan < 20 && compaction < 20, "{replay}, {scan} and {compaction}");
}

#[rstest]
fn a_reader_writes_no_byte(#[values(true, false)] crashed: bool) {
    let rig = Rig::new(true, 0, 16 * MIB);
    let kv = rig.create(&rig.mount());
    (0..15).for_each(|n| kv.submit_sync(&numbered(n, 100_000)).unwrap());
    if crashed {
        rig.crash(kv)
    } else {
        drop(kv)
    }

    let before = rig.device().stats();
    let kv = rig.open_read_only(&rig.mount()).unwrap();
    assert_eq!(unbroken_count(&kv), 15);
    kv.start_compactions().unwrap();
    for refused in [kv.submit(&numbered(15, 1)), kv.sync(), kv.flush(), kv.compact()] {
        assert!(matches!(refused, Err(Error::ReadOnly { .. })));
    }
    drop(kv);
    let after = rig.device().stats();
    assert_eq!((after.writes, after.discards), (before.writes, before.discards));
}

#[test]
fn a_flush_gives_back_the_space_of_the_log() {
    let rig = Rig::new(true, 0, 16 * MIB);
    let fs = rig.mount();
    let kv = rig.create(&fs);
    for _ in 0..5 {
        (0..30).for_each(|_| kv.submit_sync(&numbered(0, 20_000)).unwrap());
        assert!(fs.usage().files > 1_200_000);
        kv.flush().unwrap();
        assert_eq!(named(&fs, ".log").len(), 1);
        assert!(fs.usage().files < 600_000, "{:?}", fs.usage());
    }
}

#[test]
fn a_failed_read_is_an_error_and_the_next_may_succeed() {
    let rig = Rig::new(true, 0, 8 * MIB);
    let kv = rig.create(&rig.mount());
    kv.submit(&numbered(0, 10_000)).unwrap();
    kv.flush().unwrap();
    rig.device().set_fault_rate(Fault::Read, 1.0);
    let error = kv.get(PLAIN, &[0; 4]).unwrap_err();
    rig.device().clear_faults();
    assert!(matches!(error, Error::Io(_)) && !error.is_no_space(), "{error}");
    assert_eq!(kv.get(PLAIN, &[0; 4]).unwrap().unwrap().len(), 10_000);
}

#[test]
fn a_scan_that_ends_before_a_large_value_does_not_read_it() {
    let (rig, mut batch) = (Rig::new(true, 0, 32 * MIB), Batch::new());
    let kv = rig.create(&rig.mount());
    (0..20).for_each(|key| batch.set(PLAIN, &[key], b"small"));
    batch.set(PLAIN, &[200], &vec![0; 4 << 20]);
    kv.submit(&batch).unwrap();
    kv.flush().unwrap();
    let before = rig.device().stats().bytes_read;
    assert_eq!(kv.scan(PLAIN, &[10], Some(&[15])).count(), 5);
    assert!(rig.device().stats().bytes_read - before < MIB);
}
