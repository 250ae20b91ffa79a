//! One run of 64 KiB that is zeroed, garbled or unreadable costs nothing.

use std::collections::BTreeMap;
use std::ops::Range;

use bluestore_blockdev::sim::SimDevice;
use bluestore_bluefs::{Damage, Error, Purpose, Redundancy};
use rstest::rstest;

use crate::rig::{KIB, MIB, Rig, START, Shape, get, pattern, put, put_with, scrub};

const RUN: u64 = 64 * KIB;

/// Files of both kinds and many sizes, the last of which is still open when the power fails.
fn populate(rig: &Rig, table: u64, is_closed: bool) -> BTreeMap<String, Vec<u8>> {
    let (fs, mut files) = (rig.mkfs(), BTreeMap::new());
    rig.attach(&fs);
    for (name, len) in [("tiny", 5), ("small", 20 * KIB), ("table", table)] {
        files.insert(name.to_owned(), pattern(len, len));
        put_with(&fs, name, &files[name], Redundancy::Parity).unwrap();
    }
    let (mut log, logged) = (fs.create("log").unwrap(), pattern(1, 30_000));
    logged.chunks(7000).for_each(|it| log.append(it).and_then(|()| log.sync()).unwrap());
    files.insert("log".into(), logged);
    if is_closed {
        log.close().and_then(|()| fs.close()).unwrap();
    } else {
        rig.crash((log, fs));
    }
    files
}

/// The blocks that are not zeros.
fn image(device: &SimDevice, size: u64) -> BTreeMap<u64, Vec<u8>> {
    let blocks = (0..size).step_by(4096).map(|at| (at, device.peek(at, 4096).unwrap()));
    blocks.filter(|(_, block)| *block != [0; 4096]).collect()
}

fn harm(device: &SimDevice, range: Range<u64>, way: u64) {
    let len = range.end - range.start;
    match way % 3 {
        0 => device.poke(range.start, &vec![0; len as usize]).unwrap(),
        1 => device.poke(range.start, &pattern(range.start, len)).unwrap(),
        _ => device.make_unreadable(range),
    }
}

#[rstest]
#[case(Shape::PLAIN, 150 * KIB, 1)]
#[case(Shape::SCATTERED, 150 * KIB, 1)]
#[case(Shape::SPILLING, 150 * KIB, 1)]
#[case(Shape::PLAIN, 1200 * KIB, 13)]
#[case(Shape { unit: 64 * KIB, ..Shape::PLAIN }, 400 * KIB, 3)]
fn every_file_comes_back_and_the_damage_is_repaired(
    #[case] shape: Shape,
    #[case] table: u64,
    #[case] step: usize,
    #[values(false, true)] is_closed: bool,
) {
    let sound = Rig::new(shape, 0);
    let files = populate(&sound, table, is_closed);
    let images: Vec<_> = sound.devices().map(|it| image(it, shape.device_size())).collect();
    let places =
        images.iter().enumerate().flat_map(|(nth, it)| it.keys().map(move |&at| (nth, at)));
    let (mut trials, mut repairs) = (0, 0);
    for (device, block) in places.step_by(step) {
        let rig = Rig::new(shape, 0);
        for (device, image) in rig.devices().zip(&images) {
            image.iter().for_each(|(&at, block)| device.poke(at, block).unwrap());
        }
        // It ends within this block, and touches the sixteen before.
        let run = (block + 512).saturating_sub(RUN)..block + 512;
        println!("{run:?} of device {device}");
        harm(rig.devices().nth(device).unwrap(), run, trials);

        let fs = rig.mount();
        assert!(fs.list().iter().eq(files.keys()));
        assert!(files.iter().all(|(name, bytes)| get(&fs, name) == *bytes));
        repairs += u64::from(scrub(&fs) > 0);
        assert_eq!(scrub(&rig.mount()), 0);
        trials += 1;
    }
    assert!(trials > 20 && repairs > trials * 3 / 4, "{repairs} of {trials}");
}

fn place_of(rig: &Rig, bytes: &[u8]) -> impl Iterator<Item = u64> {
    let blocks = (START..rig.shape.size).step_by(4096);
    blocks.filter(move |&at| rig.main.peek(at, bytes.len()).unwrap() == bytes)
}

#[test]
fn a_read_writes_back_what_it_rebuilds_but_not_before_the_first_change() {
    let rig = Rig::new(Shape::PLAIN, 0);
    put(&rig.mkfs(), "file", b"precious").unwrap();
    put(&rig.mount(), "later", b"").unwrap();
    let place = place_of(&rig, b"precious").next().unwrap();
    let fs = rig.mount();
    for is_writing in [false, true] {
        rig.main.poke(place, b"spurious").unwrap();
        assert_eq!([get(&fs, "file"), get(&fs, "file")], [b"precious"; 2]);
        assert_eq!(rig.main.peek(place, 8).unwrap() == b"precious", is_writing);
        fs.remove(if is_writing { "file" } else { "later" }).unwrap();
        assert_eq!(rig.main.peek(place, 8).unwrap(), b"precious");
    }
    assert_eq!(fs.usage().repaired_blocks, 2);
}

#[test]
fn damage_to_both_copies_is_an_error_and_never_wrong_bytes() {
    let (rig, bytes) = (Rig::new(Shape::PLAIN, 0), pattern(1, 9000));
    let fs = rig.mkfs();
    put(&fs, "file", &bytes).unwrap();
    let places: Vec<_> = place_of(&rig, &bytes[..16]).collect();
    places.iter().for_each(|place| rig.main.poke(place + 600, b"?").unwrap());
    let (file, mut out) = (fs.open("file").unwrap(), [0; 504]);
    let error = file.read_at(100, &mut out).unwrap_err();
    assert!(matches!(error, Error::Damaged(Damage::File { offset: 504 })), "{error}");
    assert!(!file.scrub(Purpose::Other, 0).unwrap().unwrap().is_whole);
    file.read_at(1008, &mut out).unwrap();
    assert_eq!((&out[..], fs.usage().failed_reads), (&bytes[1008..1512], 2));
}

#[test]
fn a_scrub_writes_a_log_anew_that_has_lost_both_copies() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    put(&fs, "kept", b"acknowledged").unwrap();
    rig.log_copies().into_iter().for_each(|copy| rig.main.poke(copy, &[0; 8192]).unwrap());
    fs.scrub_log().unwrap();
    rig.crash(fs);
    assert_eq!(get(&rig.mount(), "kept"), b"acknowledged");
}

#[rstest]
fn parity_adds_at_most_a_quarter(#[values(4 * KIB, 16 * KIB, 64 * KIB)] unit: u64) {
    let rig = Rig::new(Shape { unit, size: 16 * MIB, ..Shape::PLAIN }, 0);
    let fs = rig.mkfs();
    rig.attach(&fs);
    let least = if unit == 4 * KIB { 320 * KIB } else { 2 * MIB };
    for len in [least, least + 850 * KIB, 8 * MIB] {
        let mut file = fs.create_with("table", Redundancy::Parity).unwrap();
        pattern(0, len).chunks(64 << 10).for_each(|piece| file.append(piece).unwrap());
        file.close().and_then(|()| fs.sync()).unwrap();
        assert!(fs.usage().files <= len + len / 4, "{len}: {:?}", fs.usage());
    }
}

#[test]
fn requests_say_what_they_are_for_and_redundancy_counts_with_its_file() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    let before = rig.main.traffic().of(Purpose::BlueFsLog);
    let mut file = fs.create("log").unwrap();
    file.set_purpose(Purpose::RocksDbLog);
    file.append(b"row").and_then(|()| file.sync()).unwrap();
    let [of_file, of_log] =
        [Purpose::RocksDbLog, Purpose::BlueFsLog].map(|it| rig.main.traffic().of(it));
    assert_eq!((of_file.bytes_written, of_file.flushes), (8192, 1));
    assert_eq!(
        (of_log.bytes_written - before.bytes_written, of_log.flushes),
        (8192, before.flushes)
    );
    assert_eq!(rig.main.traffic().of(Purpose::Other), Default::default());
}

#[test]
fn a_sector_whose_last_write_was_lost_is_taken_from_its_copy() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    let mut log = fs.create("log").unwrap();
    log.append(b"first").and_then(|()| log.sync()).unwrap();
    let place = place_of(&rig, b"first").next().unwrap();
    let old = rig.main.peek(place, 512).unwrap();
    log.append(b" and second").and_then(|()| log.close()).and_then(|()| fs.close()).unwrap();
    rig.main.poke(place, &old).unwrap();
    assert_eq!(get(&rig.mount(), "log"), b"first and second");
}
