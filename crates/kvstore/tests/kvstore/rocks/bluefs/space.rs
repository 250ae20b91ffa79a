//! Too little space, scattered space, and two devices.

use bluestore_kvstore::{KvStore, Location, RocksKv};
use rstest::rstest;

use super::rig::{MIB, Rig, SIZE, UNIT, named, upper_half};
use crate::rocks::smallest;
use crate::{numbered, router, unbroken_count};

#[rstest]
fn a_full_file_system_stops_writes_and_more_space_brings_them_back(
    #[values(true, false)] wal: bool,
    #[values(true, false)] syncing: bool,
) {
    let rig = Rig::new(wal, 0, 4 * MIB);
    let kv = rig.create(&rig.mount());
    let write = |n| match syncing {
        true => kv.submit_sync(&numbered(n, 100_000)),
        false => kv.submit(&numbered(n, 100_000)),
    };
    let (accepted, error) = (0..100).find_map(|n| Some((n, write(n).err()?))).unwrap();
    for error in [error, kv.sync().unwrap_err(), kv.flush().unwrap_err(), kv.compact().unwrap_err()]
    {
        assert!(error.is_no_space(), "{error}");
    }
    assert!(unbroken_count(&kv) >= accepted);
    drop(kv);

    let fs = rig.mount();
    let kept = unbroken_count(&rig.open_read_only(&fs).unwrap());
    assert!(kept >= if syncing { accepted } else { 1 });
    fs.attach(upper_half()).unwrap();
    let kv = rig.open(&fs).unwrap();
    (kept..60).for_each(|n| kv.submit(&numbered(n, 100_000)).unwrap());
    kv.compact().unwrap();
    assert_eq!(unbroken_count(&kv), 60);
}

#[test]
fn an_open_that_finds_no_space_says_so_at_whichever_step_and_loses_nothing() {
    let rig = Rig::new(true, 0, MIB);
    let kv = rig.create(&rig.mount());
    kv.submit_sync(&numbered(0, 10_000)).unwrap();
    rig.crash(kv);

    let fs = rig.mount();
    let ballast = |n: u32| fs.create(&format!("ballast {n}"))?.append(&[0; UNIT as usize / 2]);
    let files = (0..).find(|&n| ballast(n).is_err()).unwrap();
    for n in 0..files {
        match rig.open(&fs) {
            Ok(kv) => return assert!(unbroken_count(&kv) == 1 && n > 3),
            Err(error) => assert!(error.is_no_space(), "{error}"),
        }
        fs.remove(&format!("ballast {n}")).unwrap();
    }
    panic!("it never opened");
}

#[test]
fn a_table_that_a_crash_left_unfinished_gives_its_space_to_the_next_open() {
    let rig = Rig::new(true, 0, MIB);
    let kv = rig.create(&rig.mount());
    kv.submit(&numbered(0, 10_000)).unwrap();
    kv.flush().unwrap();
    kv.submit_sync(&numbered(1, 10_000)).unwrap();
    rig.crash(kv);

    let fs = rig.mount();
    let mut table = fs.create("000099.sst").unwrap();
    while table.append(&[0; UNIT as usize]).is_ok() {}
    table.close().unwrap();
    assert_eq!(unbroken_count(&rig.open(&fs).unwrap()), 2);
}

#[test]
fn a_compaction_that_found_no_space_does_not_end_the_run() {
    let (rig, mut options) = (Rig::new(false, 0, 6 * MIB), smallest(false));
    options.hold_compactions = true;
    let fs = rig.mount();
    let kv = RocksKv::create(Location::BlueFs(fs.clone()), router(), &options).unwrap();
    // Tables that overlap, so that they must be rewritten.
    (0..35).for_each(|n| kv.submit(&numbered(n * 11 % 35, 100_000)).unwrap());
    let error = kv.compact().unwrap_err();
    assert!(error.is_no_space(), "{error}");

    fs.attach(upper_half()).unwrap();
    // A write is refused while both memtables are full, which must not pass for that failure.
    (35..100).for_each(|n| kv.submit(&numbered(n, 100_000)).unwrap());
    kv.compact().unwrap();
    assert_eq!(unbroken_count(&kv), 100);
}

#[test]
fn compactions_go_on_by_themselves_once_there_is_space_again() {
    let (rig, mut options) = (Rig::new(false, 0, 6 * MIB), smallest(false));
    options.hold_compactions = true;
    let fs = rig.mount();
    let kv = RocksKv::create(Location::BlueFs(fs.clone()), router(), &options).unwrap();
    for n in 0..35 {
        kv.submit(&numbered(n * 11 % 35, 100_000)).unwrap();
        if n % 3 == 0 {
            kv.sync().unwrap();
        }
    }
    kv.sync().unwrap();
    // By name, since a compaction that fails leaves a table behind for a while.
    let tables = named(&fs, ".sst");
    let all_stay = || tables.iter().all(|table| named(&fs, ".sst").contains(table));
    assert!(kv.compact().unwrap_err().is_no_space());

    kv.start_compactions().unwrap();
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(all_stay());
    fs.attach(upper_half()).unwrap();
    // RocksDB looks every five seconds. The bound only turns a hang into a failure.
    let is_compacted = |_| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        !all_stay()
    };
    assert!((0..1200).any(is_compacted), "{tables:?} stay");
    assert_eq!(unbroken_count(&kv), 35);
}

#[rstest]
fn single_scattered_units_are_enough(#[values(true, false)] wal: bool) {
    let rig = Rig::blank(wal, 0);
    let starts = (MIB..SIZE / 2).step_by(2 * UNIT as usize);
    rig.mkfs(&starts.map(|start| start..start + UNIT).collect::<Vec<_>>());
    let kv = rig.create(&rig.mount());
    (0..40).for_each(|n| kv.submit(&numbered(n * 11 % 40, 100_000)).unwrap());
    kv.compact().unwrap();
    kv.submit_sync(&numbered(40, 100_000)).unwrap();
    rig.crash(kv);
    assert_eq!(unbroken_count(&rig.open(&rig.mount()).unwrap()), 41);
}

#[test]
fn files_spill_from_a_second_device_that_is_full() {
    let rig = Rig::blank(true, 0).with_fast(3 * MIB);
    rig.mkfs(&[]);
    let fs = rig.mount();
    fs.attach(upper_half()).unwrap();
    let kv = rig.create(&fs);
    kv.submit_sync(&numbered(0, 100_000)).unwrap();
    assert_eq!(fs.usage().spilled, 0);

    (1..50).for_each(|n| kv.submit_sync(&numbered(n, 100_000)).unwrap());
    kv.compact().unwrap();
    assert!(fs.usage().spilled > 2 * MIB, "{:?}", fs.usage());
    drop((kv, fs));
    assert_eq!(unbroken_count(&rig.open_read_only(&rig.mount()).unwrap()), 50);
}
