//! The bytes on the devices. If one of these tests must change, so must the format's version.

use bluestore_bluefs::{BlueFs, Error};

use crate::rig::UUID;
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
            hex("01000000 00100000"), // The version and the unit.
            UUID.to_vec(),
            hex("0000000000000000 0000080000000000"), // The fast device's area.
            stamp.clone(),
            segment.clone(),
            hex("2b00000000000000 ca7deecf26c6a62a"), // The snapshot's length and checksum.
            hex(end),
            hex("01 0020000000000000 0090000000000000"), // The segment's first extent.
            hex("0040000000000000"), // The end of the last record that freed space.
        ];
        let body = padded(fields.concat(), 504);
        padded([&body[..], &checksum(&body)].concat(), 4096)
    };
    assert_eq!(peek(fast, 0..8192), superblock("0000000000000000").repeat(2));
    rig.mount().close().unwrap();
    assert_eq!(peek(fast, 0..8192), superblock("0050000000000000").repeat(2));

    let expected = [&b"bluefs\0F"[..], &UUID, &stamp].concat();
    assert_eq!(peek(&rig.main, 0..8192), padded(expected, 4096).repeat(2));
}

#[test]
fn a_snapshot() {
    let expected = [
        "0100000000000000",                        // The segment has one extent,
        "01 0020000000000000 0090000000000000",    // on the fast device.
        "01 00 0000010000000000 0000010000000000", // Own
    ];
    assert_eq!(peek(&specimen().fast.unwrap(), SNAPSHOT), hex(&expected.concat()));
}

#[test]
fn records_with_every_operation() {
    let records: [&[&str]; 4] = [
        &[
            "03 0000000000000000 0100 61",                              // Create
            "06 0000000000000000 01 00b0000000000000 0010000000000000", // Extend
            "08 0000000000000000 0500000000000000 fddc625c55e85595",    // Grow, with a checksum
        ],
        &[
            "06 0000000000000000 01 00c0000000000000 00c0040000000000", // Extend
            "07 0000000000000000 05b0040000000000",                     // Grow
            "09 0000000000000000",                                      // Trim
            "04 0000000000000000 0100 62",                              // Rename
            "03 0100000000000000 0100 63",                              // Create
            "05 0100000000000000",                                      // Remove
        ],
        &["02 00 0000010000000000 0000010000000000"], // Disown
        &["01 00 0000010000000000 0010000000000000"], // Own
    ];
    let rig = specimen();
    let fast = rig.fast.unwrap();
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
fn a_later_version_is_refused_even_if_only_the_first_superblock_has_it() {
    let rig = specimen();
    let fast = rig.fast.as_deref().unwrap();
    fast.poke(8, &[2]).unwrap();
    fast.poke(504, &checksum(&peek(fast, 0..504))).unwrap();
    assert!(matches!(BlueFs::mount(rig.volume()), Err(Error::UnknownVersion(2))));
}
