//! Names, readers and writers.

use bluestore_bluefs::{Error, MAX_NAME_BYTES, Redundancy};

use crate::cuts::at_every_cut;
use crate::rig::{KIB, MIB, Rig, Shape, fill, get, pattern, put, put_with, read_all};

#[test]
fn a_rename_over_a_file_leaves_the_old_contents_or_the_new() {
    // The larger file has no checksum in its record, so it must be flushed first.
    for (shape, len) in
        [(Shape::PLAIN, 100), (Shape::PLAIN, 300 * KIB), (Shape::SPILLING, 300 * KIB)]
    {
        let (old, new) = (pattern(1, len), pattern(2, len));
        at_every_cut(Shape { initial: 2 * MIB, ..shape }, |rig, cut| {
            let fs = rig.mkfs();
            put(&fs, "CURRENT", &old).unwrap();
            let outcome = cut.during(|| {
                let mut file = fs.create("next")?;
                file.append(&new)?;
                file.close()?;
                fs.rename("next", "CURRENT")?;
                // This would take the old file's space, were that free too soon.
                put(&fs, "other", &pattern(3, 8 * KIB))
            });
            rig.crash(fs);

            let fs = rig.mount();
            let found = get(&fs, "CURRENT");
            assert!(found == new || (found == old && outcome.is_err()));
            assert!(fs.open("next").is_err());
        });
    }
}

#[test]
fn a_removed_file_keeps_its_space_until_its_reader_is_gone() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let (fs, bytes) = (rig.mkfs(), pattern(1, 200 * KIB));
    put(&fs, "table", &bytes).unwrap();
    let reader = fs.open("table").unwrap();
    fs.remove("table").unwrap();
    assert!(matches!(fs.open("table"), Err(Error::NotFound(_))));

    fill(&fs);
    assert!(read_all(&reader) == bytes);
    let spare = fs.usage().spare;
    drop(reader);
    assert!(spare < 8 * KIB && fs.usage().spare == spare + 2 * 204 * KIB);
}

#[test]
fn a_crash_frees_a_removed_file_that_was_still_open() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    let mut file = fs.create("log").unwrap();
    file.append(b"before").unwrap();
    let reader = fs.open("log").unwrap();
    fs.remove("log").unwrap();
    file.append(b" and after").unwrap();
    file.sync().unwrap();
    assert_eq!(read_all(&reader), b"before and after");

    rig.crash((reader, file, fs));
    assert_eq!(rig.mount().usage().files, 0);
}

#[test]
fn each_sync_of_a_write_ahead_log_takes_one_flush() {
    for fast in [None, Some(16 * MIB)] {
        let rig = Rig::new(Shape { size: 16 * MIB, initial: 15 * MIB, fast, ..Shape::PLAIN }, 0);
        let flushes = || rig.devices().map(|device| device.stats().flushes).sum::<u64>();
        let fs = rig.mkfs();
        let mut log = fs.create("log").unwrap();
        for len in [1, 100, 4096, 5000, 256 * KIB].repeat(15) {
            let before = flushes();
            log.append(&pattern(len, len)).unwrap();
            log.sync().unwrap();
            log.sync().unwrap();
            assert_eq!(flushes() - before, 1);
        }
        let len = log.len();
        rig.crash((log, fs));
        assert_eq!(rig.mount().len("log").unwrap(), len);
    }
}

#[test]
fn a_read_may_start_and_end_anywhere() {
    let rig = Rig::new(Shape { initial: 14 * MIB, size: 15 * MIB, ..Shape::SCATTERED }, 0);
    let (fs, bytes) = (rig.mkfs(), pattern(1, 5 * MIB + 7));
    put_with(&fs, "table", &bytes, Redundancy::Parity).unwrap();
    let reader = fs.open("table").unwrap();
    for (offset, len) in [(0, 0), (4095, 2), (1, 5 << 20), (5 << 20, 100), (u64::MAX, 9)] {
        let mut out = vec![0; len];
        let read = reader.read_at(offset, &mut out).unwrap();
        let rest = bytes.get(offset as usize..).unwrap_or_default();
        assert!(out[..read] == rest[..len.min(rest.len())], "{len} bytes at {offset}");
    }
}

#[test]
fn a_name_may_be_long_but_not_too_long() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    let [longest, too_long] = [0, 1].map(|more| "x".repeat(MAX_NAME_BYTES + more));
    put(&fs, &longest, b"").unwrap();
    assert!(matches!(fs.create(&too_long), Err(Error::NameTooLong(_))));
    assert!(matches!(fs.rename(&longest, &too_long), Err(Error::NameTooLong(_))));
    assert_eq!(rig.mount().list(), [longest]);
}
