//! Bytes that were durable and no longer read back, from either copy.

use bluestore_bluefs::{BlueFs, Damage, Error};
use rstest::rstest;

use crate::cuts::at_every_cut;
use crate::rig::{KIB, MIB, Rig, START, Shape, get, put, scrub};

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

fn flip_in_log(rig: &Rig, position: u64) {
    rig.log_copies().into_iter().for_each(|start| flip(rig, start + position));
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
    flip_in_log(&rig, 12 * KIB);
    assert_eq!(damage_found(&rig), Damage::Record { position: 12 * KIB });
}

#[test]
fn after_a_close_damage_to_any_record_is_an_error() {
    for position in [4 * KIB, 8 * KIB] {
        let rig = Rig::new(Shape::PLAIN, 0);
        let fs = rig.mkfs();
        put(&fs, "a", b"a").and_then(|()| put(&fs, "b", b"b")).and_then(|()| fs.close()).unwrap();
        // Every byte of the header, and the operations.
        for offset in position..position + 64 {
            flip_in_log(&rig, offset);
            assert_eq!(damage_found(&rig), Damage::Record { position });
            flip_in_log(&rig, offset);
        }
    }
}

#[test]
fn after_a_crash_damage_before_the_last_record_is_an_error() {
    for position in [0, 4 * KIB, 8 * KIB] {
        let rig = three_records();
        flip_in_log(&rig, position + 35);
        let expected = if position == 0 { Damage::Snapshot } else { Damage::Record { position } };
        assert_eq!(damage_found(&rig), expected);
    }
}

#[test]
fn a_last_record_that_was_dropped_stays_dropped() {
    let rig = three_records();
    let holds_c = |at: &u64| rig.main.peek(*at, 2).unwrap() == b"c\0";
    let copies: Vec<_> = (START..START + MIB).step_by(4096).filter(holds_c).collect();
    copies.iter().for_each(|&copy| flip(&rig, copy));
    let fs = rig.mount();
    assert_eq!(NAMES.map(|name| fs.len(name).unwrap()), [1, 1, 0]);

    // The record's checksum of its data matches again, as when a sector reads well another time.
    drop(fs.create("d").unwrap());
    flip(&rig, copies[0]);
    rig.main.restart_process();
    assert_eq!(rig.mount().len("c").unwrap(), 0);
}

#[test]
fn any_one_superblock_is_enough_and_the_next_change_restores_the_others() {
    let rig = three_records();
    let copies = [0, 4 * KIB, rig.spare()];
    for kept in copies {
        copies.iter().filter(|&&copy| copy != kept).for_each(|copy| flip(&rig, copy + 60));
        put(&rig.mount(), "d", b"d").unwrap();
    }
    assert_eq!(rig.mount().list(), ["a", "b", "c", "d"]);
    copies.iter().for_each(|copy| flip(&rig, copy + 60));
    assert!(matches!(BlueFs::mount(rig.volume()), Err(Error::NoSuperblock)));
}

#[test]
fn a_record_that_landed_in_one_copy_gets_its_other_before_it_is_sealed() {
    at_every_cut(Shape::PLAIN, |rig, cut| {
        let fs = rig.mkfs();
        put(&fs, "a", b"the only copy").unwrap();
        rig.crash(fs);
        let holds_it = |at: &u64| rig.main.peek(*at, 13).unwrap() == b"the only copy";
        flip(rig, (START..START + MIB).step_by(4096).find(holds_it).unwrap());
        flip(rig, rig.log_copies()[0] + 4 * KIB);
        let fs = rig.mount();
        let _ = cut.during(|| fs.close());
        rig.crash(fs);
        let fs = rig.mount();
        assert_eq!((get(&fs, "a"), scrub(&fs)), (b"the only copy".to_vec(), 0));
    });
}

/// The position of the log's last record. Each says its own position, after the segment's id.
fn last_record(rig: &Rig) -> u64 {
    let segment = rig.main.peek(56, 8).unwrap();
    let header = |at| rig.main.peek(at, 24).unwrap();
    let records =
        (START..rig.shape.size).step_by(4096).filter(|&at| header(at)[8..16] == segment[..]);
    records.map(|at| u64::from_le_bytes(header(at)[16..].try_into().unwrap())).max().unwrap()
}

#[rstest]
#[case::given_to_the_source(|fs: &BlueFs| _ = fs.set_reserve(600 * KIB).unwrap())]
#[case::removed(|fs: &BlueFs| fs.remove("a").and_then(|()| fs.sync()).unwrap())]
#[case::replaced(|fs: &BlueFs| fs.rename("b", "a").and_then(|()| fs.sync()).unwrap())]
fn damage_to_a_last_record_that_freed_space_is_an_error(#[case] free_space: fn(&BlueFs)) {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    rig.attach(&fs);
    put(&fs, "a", b"a").and_then(|()| put(&fs, "b", b"b")).unwrap();
    free_space(&fs);
    rig.crash(fs);
    flip_in_log(&rig, last_record(&rig) + 33);
    assert!(matches!(damage_found(&rig), Damage::Record { .. }));
}

#[test]
fn a_replayed_record_is_final_once_there_is_a_source() {
    let rig = three_records();
    rig.attach(&rig.mount());
    flip_in_log(&rig, last_record(&rig));
    assert_eq!(damage_found(&rig), Damage::Record { position: 12 * KIB });
}
