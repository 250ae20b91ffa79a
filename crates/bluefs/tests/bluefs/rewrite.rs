//! File systems of format 1, and files that have spilled.

use bluestore_bluefs::{BlueFs, Redundancy};

use crate::cuts::at_every_cut;
use crate::rig::{KIB, MIB, Rig, START, Shape, UUID, get, pattern, put, scrub};
use crate::specimen::checksum;

/// What format 1 made of one file, in a file system that owns `free` bytes more than it uses.
fn write_format_1(rig: &Rig, bytes: &[u8], free: u64) {
    let le = u64::to_le_bytes;
    let extent = |offset: u64, len: u64| [&[0][..], &le(offset), &le(len)].concat();
    let (log, len) = (8 * KIB, bytes.len() as u64);
    let (segment, file) = (extent(START, log), extent(START + log, len.next_multiple_of(4096)));
    let owned = extent(START, log + len.next_multiple_of(4096) + free);
    let ops: [&[&[u8]]; 5] = [
        &[&le(1), &segment],
        &[&[1], &owned],
        &[&[3], &le(0), b"\x03\0old"],
        &[&[6], &le(0), &file],
        &[&[7], &le(0), &le(len)],
    ];
    let snapshot = ops.concat().concat();
    let numbers = [0, 0, 5, 6, snapshot.len() as u64].map(le);
    let head = b"bluefs\0S\x01\0\0\0\0\x10\0\0";
    let mut superblock =
        [&head[..], &UUID, numbers.as_flattened(), &checksum(&snapshot), &le(0), &segment].concat();
    superblock.resize(504, 0);
    superblock.extend(checksum(&superblock));
    for (at, bytes) in
        [(0, &superblock[..]), (4096, &superblock), (START, &snapshot), (START + log, bytes)]
    {
        rig.main.poke(at, bytes).unwrap();
    }
}

fn rewrite(fs: &BlueFs) -> bluestore_bluefs::Result<u64> {
    fs.rewrite_files(|_| Redundancy::Parity, 0)
}

#[test]
fn format_1_gains_redundancy_and_survives_a_cut_at_every_step() {
    let bytes = pattern(1, 300 * KIB + 1);
    at_every_cut(Shape::PLAIN, |rig, cut| {
        write_format_1(rig, &bytes, MIB);
        let fs = rig.mount();
        assert_eq!(fs.usage().unprotected, bytes.len() as u64);
        let _ = cut.during(|| rewrite(&fs));
        rig.crash(fs);

        let fs = rig.mount();
        assert!(get(&fs, "old") == bytes);
        rewrite(&fs).unwrap();
        assert_eq!((fs.list(), fs.usage().unprotected, scrub(&fs)), (vec!["old".into()], 0, 0));
        rig.main.poke(0, &pattern(0, 64 * KIB)).unwrap();
        assert!(get(&rig.mount(), "old") == bytes);
    });
}

#[test]
fn a_full_file_system_of_format_1_is_left_as_it_is_and_can_be_emptied() {
    let (rig, bytes) = (Rig::new(Shape::PLAIN, 0), pattern(1, 500 * KIB));
    write_format_1(&rig, &bytes, 8 * KIB);
    let fs = rig.mount();
    assert_eq!(rewrite(&fs).unwrap(), 0);
    assert!(get(&fs, "old") == bytes);
    fs.remove("old").and_then(|()| fs.sync()).unwrap();
    rig.crash(fs);
    put(&rig.mount(), "new", &bytes[..9000]).unwrap();
    assert_eq!(rig.mount().list(), ["new"]);
}

#[test]
fn spilled_files_move_back_once_the_fast_device_has_grown() {
    let bytes = pattern(1, 100 * KIB);
    at_every_cut(Shape::SPILLING, |rig, cut| {
        put(&rig.mkfs(), "table", &bytes).unwrap();
        assert_eq!(rewrite(&rig.mount()).unwrap(), 0);
        let (main, fast) = (rig.main.clone(), rig.fast.clone());
        let rig = Rig { shape: Shape { fast: Some(2 * MIB), ..rig.shape }, main, fast };
        let fs = rig.mount();
        assert!(fs.usage().spilled > 0);
        let _ = cut.during(|| rewrite(&fs));
        rig.crash(fs);

        let fs = rig.mount();
        rewrite(&fs).unwrap();
        assert!(get(&fs, "table") == bytes && fs.usage().spilled == 0);
    });
}
