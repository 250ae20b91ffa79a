//! Bytes that were durable and no longer read back.

use bluestore_blockdev::sim::Fault;
use bluestore_bluefs::{BlueFs, Damage, Error};
use rstest::rstest;

use crate::rig::{KIB, MIB, Rig, START, Shape, get, put};

const NAMES: [&str; 3] = ["a", "b", "c"];

/// A log of one snapshot and three records, each a block long, left by a power cut.
fn three_records() -> Rig {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    let mut files = NAMES.map(|name| fs.create(name).unwrap());
    for (file, name) in files.iter_mut().zip(NAMES) {
        file.append(name.as_bytes()).unwrap();
        file.sync().unwrap();
    }
    rig.crash((files, fs));
    rig
}

fn flip(rig: &Rig, offset: u64) {
    let byte = rig.main.peek(offset, 1).unwrap()[0];
    rig.main.poke(offset, &[byte ^ 1]).unwrap();
}

fn damage_found(rig: &Rig) -> Damage {
    match BlueFs::mount(rig.volume()) {
        Err(Error::Damaged(damage)) => damage,
        other => panic!("mount gave {other:?}"),
    }
}

#[test]
fn a_close_confirms_what_was_recovered_even_if_nothing_changed() {
    let rig = three_records();
    rig.mount().close().unwrap();
    flip(&rig, START + 12 * KIB);
    assert_eq!(damage_found(&rig), Damage::Record { position: 12 * KIB });
}

#[test]
fn the_second_superblock_stands_in_for_an_unreadable_first() {
    let rig = Rig::new(Shape::PLAIN, 0);
    put(&rig.mkfs(), "kept", b"acknowledged").unwrap();
    rig.main.fail_next(Fault::Read);
    assert_eq!(get(&rig.mount(), "kept"), b"acknowledged");
    assert_eq!(rig.main.faults_injected(), 1);
}

#[test]
fn after_a_close_damage_to_any_record_is_an_error() {
    for position in [4 * KIB, 8 * KIB] {
        let rig = Rig::new(Shape::PLAIN, 0);
        let fs = rig.mkfs();
        put(&fs, "a", b"a").and_then(|()| put(&fs, "b", b"b")).and_then(|()| fs.close()).unwrap();
        // Every byte of the header, and the operations.
        for offset in START + position..START + position + 64 {
            flip(&rig, offset);
            assert_eq!(damage_found(&rig), Damage::Record { position });
            flip(&rig, offset);
        }
    }
}

#[test]
fn after_a_crash_damage_before_the_last_record_is_an_error() {
    for position in [0, 4 * KIB, 8 * KIB] {
        let rig = three_records();
        flip(&rig, START + position + 35);
        let expected = if position == 0 { Damage::Snapshot } else { Damage::Record { position } };
        assert_eq!(damage_found(&rig), expected);
    }
}

#[test]
fn a_last_record_that_was_dropped_stays_dropped() {
    let rig = three_records();
    let data =
        (START..START + MIB).step_by(4096).find(|&at| rig.main.peek(at, 2).unwrap() == b"c\0");
    flip(&rig, data.unwrap());
    let fs = rig.mount();
    assert_eq!(NAMES.map(|name| fs.len(name).unwrap()), [1, 1, 0]);

    // The same byte in the same place makes the record's checksum of its data match again.
    let mut file = fs.create("d").unwrap();
    file.append(b"c").and_then(|()| file.close()).unwrap();
    assert_eq!(rig.main.peek(data.unwrap(), 1).unwrap(), b"c");
    rig.main.restart_process();
    assert_eq!(rig.mount().len("c").unwrap(), 0);
}

#[test]
fn one_damaged_superblock_loses_nothing_and_the_next_change_mends_it() {
    for (one, other) in [(0, 4 * KIB), (4 * KIB, 0)] {
        let rig = three_records();
        flip(&rig, one + 60);
        put(&rig.mount(), "d", b"d").unwrap();
        flip(&rig, other + 60);
        assert_eq!(rig.mount().list(), ["a", "b", "c", "d"]);
        flip(&rig, one + 60);
        assert!(matches!(BlueFs::mount(rig.volume()), Err(Error::NoSuperblock)));
    }
}

/// Where the last record of the log starts. Each says its own position, after the segment's id.
fn last_record(rig: &Rig) -> u64 {
    let segment = rig.main.peek(56, 8).unwrap();
    let header = |at| rig.main.peek(at, 24).unwrap();
    let records =
        (START..rig.shape.size).step_by(4096).filter(|&at| header(at)[8..16] == segment[..]);
    records.max_by_key(|&at| u64::from_le_bytes(header(at)[16..].try_into().unwrap())).unwrap()
}

#[rstest]
#[case::given_to_the_source(|fs: &BlueFs| _ = fs.set_reserve(700 * KIB).unwrap())]
#[case::removed(|fs: &BlueFs| fs.remove("a").and_then(|()| fs.sync()).unwrap())]
#[case::replaced(|fs: &BlueFs| fs.rename("b", "a").and_then(|()| fs.sync()).unwrap())]
fn damage_to_a_last_record_that_freed_space_is_an_error(#[case] free_space: fn(&BlueFs)) {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    rig.attach(&fs);
    put(&fs, "a", b"a").and_then(|()| put(&fs, "b", b"b")).unwrap();
    free_space(&fs);
    rig.crash(fs);
    flip(&rig, last_record(&rig) + 33);
    assert!(matches!(damage_found(&rig), Damage::Record { .. }));
}

#[test]
fn a_replayed_record_is_final_once_there_is_a_source() {
    let rig = three_records();
    rig.attach(&rig.mount());
    flip(&rig, last_record(&rig));
    assert_eq!(damage_found(&rig), Damage::Record { position: 12 * KIB });
}
