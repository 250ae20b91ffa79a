//! The log stays small, and never lacks room for itself.

use bluestore_bluefs::MAX_NAME_BYTES;

use crate::rig::{KIB, MIB, Rig, Shape, get, put};

#[test]
fn long_light_use_makes_neither_the_log_nor_a_mount_grow() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    rig.attach(&fs);
    let at_first = fs.usage();
    for round in 0..5000_u32 {
        put(&fs, "next", &round.to_le_bytes()).unwrap();
        fs.rename("next", "CURRENT").unwrap();
    }
    fs.sync().unwrap();
    assert_eq!((fs.usage().log, fs.usage().owned_on_main), (at_first.log, at_first.owned_on_main));

    rig.crash(fs);
    let fs = rig.mount();
    assert!(rig.main.stats().bytes_read < 128 * KIB);
    assert_eq!(get(&fs, "CURRENT"), 4999_u32.to_le_bytes());
}

#[test]
fn a_record_that_adds_space_is_written_however_little_of_the_segment_is_left() {
    let mut compactions = 0;
    // The first segment has room for eight blocks of records, and this record takes three.
    for records in 0..=8 {
        let rig = Rig::new(Shape::SCATTERED, records);
        let fs = rig.mkfs();
        rig.attach(&fs);
        (0..records).for_each(|_| put(&fs, "file", b"").unwrap());
        assert_eq!(fs.usage().log_compactions, 0);
        let spare = fs.set_reserve(5 * MIB / 2).unwrap();
        compactions += fs.usage().log_compactions;
        rig.crash(fs);
        assert_eq!((spare, rig.mount().usage().spare), (5 * MIB / 2, spare));
    }
    assert!(compactions >= 3);
}

#[test]
fn the_log_grows_to_many_times_its_size_in_single_units() {
    let rig = Rig::new(Shape { size: 32 * MIB, ..Shape::SCATTERED }, 0);
    let fs = rig.mkfs();
    rig.attach(&fs);
    // Over 1 MiB of names: the snapshot's first block cannot list all the extents of its segment.
    let names: Vec<_> = (0..1200).map(|number| format!("{number:0MAX_NAME_BYTES$}")).collect();
    names.iter().for_each(|name| drop(fs.create(name).unwrap()));
    fs.close().unwrap();
    put(&fs, "last", b"").unwrap();

    rig.crash(fs);
    assert!(rig.mount().list()[..1200] == names);
}
