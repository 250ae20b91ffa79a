//! The bytes on the devices. If one of these tests must change, so must the format's version.

use bluestore_bluefs::{BlueFs, Error, Redundancy};

use crate::rig::{MIB, Rig, START, Shape, UUID, pattern, put_with};
use crate::specimen::{RECORD_POSITIONS, SEGMENT, SNAPSHOT, checksum, peek, specimen};

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

fn padded(mut bytes: Vec<u8>, len: usize) -> Vec<u8> {
    bytes.resize(len, 0);
    bytes
}

#[test]
fn superblocks_and_the_stamp() {
    let rig = specimen();
    let fast = rig.fast.as_deref().unwrap();
    let (stamp, segment) = (peek(fast, 48..56), peek(fast, 56..64));
    let superblock = |end| {
        let fields = [
            b"bluefs\0S".to_vec(),
            hex("02000000 00100000"), // The version and the unit.
            UUID.to_vec(),
            hex("0000000000000000 0000100000000000"), // The fast device's area.
            stamp.clone(),
            segment.clone(),
            hex("3c00000000000000"), // The snapshot's length.
            checksum(&peek(fast, SNAPSHOT)).to_vec(),
            hex(end),
            hex("01 0020000000000000 0090000000000000"), // The segment's first extent.
            hex("0040000000000000"), // The end of the last record that freed space.
            hex("01 00c0010000000000 0090000000000000"), // The first extent of the second copy.
        ];
        let body = padded(fields.concat(), 504);
        padded([&body[..], &checksum(&body)].concat(), 4096)
    };
    assert_eq!(peek(fast, 0..8192), superblock("0000000000000000").repeat(2));
    rig.mount().close().unwrap();
    assert_eq!(peek(fast, 0..8192), superblock("0050000000000000").repeat(2));
    assert_eq!(peek(fast, rig.spare()..rig.spare() + 4096), superblock("0050000000000000"));

    let expected = [&b"bluefs\0F"[..], &UUID, &stamp].concat();
    assert_eq!(peek(&rig.main, 0..8192), padded(expected, 4096).repeat(2));
}

#[test]
fn a_snapshot() {
    let expected = [
        "0100000000000000",                        // The segment has one piece,
        "01 0020000000000000 0090000000000000",    // on the fast device,
        "01 00c0010000000000 0090000000000000",    // and 68 KiB after its end.
        "01 00 0000010000000000 0000010000000000", // Own
    ];
    assert_eq!(peek(&specimen().fast.unwrap(), SNAPSHOT), hex(&expected.concat()));
}

#[test]
fn records_with_every_operation() {
    let rig = specimen();
    let fast = rig.fast.unwrap();
    // Each is random, and follows its file's name.
    let key = |position: u64| {
        let bytes = peek(&fast, SEGMENT + position..SEGMENT + position + 8);
        format!("{:016x}", u64::from_be_bytes(bytes.try_into().unwrap()))
    };
    let (a, c) = (key(4096 + 44), key(8192 + 32 + 2 * 26 + 33 + 17 + 9 + 12 + 12));
    let records: [&[&str]; 4] = [
        &[
            "0a 0000000000000000 0100 61",                              // Create,
            &a,                                                         // with a key
            "06 0000000000000000 01 00b0000000000000 0010000000000000", // Extend
            "06 0000000000000000 01 0050020000000000 0010000000000000", // Extend
            "0b 0000000000000000 0010000000000000 0010000000000000 0100000000000000", // Stripes
            "08 0000000000000000 0500000000000000 fddc625c55e85595",    // Grow, with a checksum
        ],
        &[
            "06 0000000000000000 01 00c0000000000000 0000010000000000", // Extend
            "06 0000000000000000 01 0060020000000000 00a0080000000000", // Extend
            "0b 0000000000000000 00d0040000000000 00d0040000000000 0100000000000000", // Stripes
            "07 0000000000000000 05b0040000000000",                     // Grow
            "09 0000000000000000",                                      // Trim
            "04 0000000000000000 0100 62",                              // Rename
            "0a 0100000000000000 0100 63",                              // Create
            &c,
            "09 0100000000000000", // Trim
            "05 0100000000000000", // Remove
        ],
        &["02 00 0000010000000000 0000010000000000"], // Disown
        &["01 00 0000010000000000 0020010000000000"], // Own
    ];
    let segment = peek(&fast, 56..64);
    for (position, ops) in RECORD_POSITIONS.into_iter().zip(records) {
        let ops = hex(&ops.concat());
        let body = [&segment[..], &position.to_le_bytes(), &(ops.len() as u64).to_le_bytes(), &ops]
            .concat();
        let expected = padded([&checksum(&body)[..], &body].concat(), 4096);
        assert_eq!(peek(&fast, SEGMENT + position..SEGMENT + position + 4096), expected);
    }
}

#[test]
fn a_files_sectors_and_their_parity() {
    let (rig, bytes) = (Rig::new(Shape::PLAIN, 0), pattern(1, 17 * 4032 + 5));
    put_with(&rig.mkfs(), "a", &bytes, Redundancy::Parity).unwrap();
    let key = rig.main.peek(START + 4096 + 44, 8).unwrap();
    let sector = |number: u64, payload: &[u8]| {
        let len = (payload.len() as u16).to_le_bytes();
        let covered = [&padded(payload.to_vec(), 504)[..], &len].concat();
        let sum = checksum(&[&checksum(&covered)[..], &key, &number.to_le_bytes()].concat());
        [&covered, &sum[..6]].concat()
    };
    let (first, last) = (sector(0, &bytes[..504]), sector(17 * 8, &bytes[17 * 4032..]));
    let parity = first.iter().zip(&last).map(|(one, other)| one ^ other).collect();
    let blocks: Vec<_> =
        (START..START + MIB).step_by(4096).map(|at| rig.main.peek(at, 512).unwrap()).collect();
    assert!([first, last, parity].iter().all(|expected| blocks.contains(expected)));
}

#[test]
fn a_later_version_is_refused_even_if_only_the_first_superblock_has_it() {
    let rig = specimen();
    let fast = rig.fast.as_deref().unwrap();
    fast.poke(8, &[3]).unwrap();
    fast.poke(504, &checksum(&peek(fast, 0..504))).unwrap();
    assert!(matches!(BlueFs::mount(rig.volume()), Err(Error::UnknownVersion(3))));
}
