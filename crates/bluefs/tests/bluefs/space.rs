//! Space that is scattered, runs out, or moves to and from the source.

use std::ops::Range;
use std::sync::Arc;
use std::thread;

use bluestore_bluefs::{BlueFs, Error, SpaceSource};

use crate::cuts::at_every_cut;
use crate::rig::{KIB, MIB, Rig, START, Shape, fill, get, pattern, put};

#[test]
fn single_units_are_enough_for_large_files_and_for_the_log() {
    let rig = Rig::new(Shape { size: 16 * MIB, ..Shape::SCATTERED }, 0);
    let fs = rig.mkfs();
    rig.attach(&fs);
    for round in 0..30 {
        put(&fs, "next", &pattern(round, 3 * MIB / 2)).unwrap();
        fs.rename("next", "table").unwrap();
        fs.set_reserve(0).unwrap();
    }
    assert!(fs.usage().log_compactions > 2);
    fs.with_owned(|owned| assert!(owned.iter().all(|it| it.end - it.start == 4 * KIB)));
    rig.crash(fs);
    assert!(get(&rig.mount(), "table") == pattern(29, 3 * MIB / 2));
}

#[test]
fn a_full_file_system_mounts_and_can_be_emptied() {
    let large_units = Shape { unit: 64 * KIB, ..Shape::PLAIN };
    for shape in [Shape::PLAIN, Shape::SCATTERED, Shape::TWO_DEVICES, large_units] {
        let rig = Rig::new(Shape { size: 3 * MIB, ..shape }, 0);
        let mut fs = rig.mkfs();
        let source = rig.attach(&fs);
        fill(&fs);
        // Empty files use up the room that file data must leave to the log.
        let refusal = (0..).find_map(|number| fs.create(&format!("{number:0500}")).err());
        assert!(matches!(refusal, Some(Error::NoSpace)));
        assert_eq!(source.free_bytes(), 0);
        fs.sync().unwrap();

        // Each mount begins a new segment, and has no source.
        let mut names = fs.list();
        while !names.is_empty() {
            rig.crash(fs);
            fs = rig.mount();
            assert_eq!(fs.list(), names);
            names.drain(..names.len().div_ceil(4)).for_each(|name| fs.remove(&name).unwrap());
            fs.sync().unwrap();
        }
        put(&fs, "again", &pattern(0, 400 * KIB)).unwrap();
    }
}

#[test]
fn an_append_that_finds_no_space_changes_nothing() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    let mut file = fs.create("log").unwrap();
    file.append(b"before").unwrap();
    let spare = fs.usage().spare;
    assert!(matches!(file.append(&pattern(0, 2 * MIB)), Err(Error::NoSpace)));
    assert_eq!(fs.usage().spare, spare);
    file.append(b" and after").unwrap();
    file.sync().unwrap();
    rig.crash((file, fs));
    assert_eq!(get(&rig.mount(), "log"), b"before and after");
}

#[test]
fn the_reserve_outlives_a_crash_and_serves_without_a_source() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    rig.attach(&fs);
    assert_eq!(fs.set_reserve(3 * MIB).unwrap(), 3 * MIB);
    rig.crash(fs);
    put(&rig.mount(), "table", &pattern(0, 3 * MIB / 2 / 64 * 63)).unwrap();
}

#[test]
fn space_goes_to_the_source_only_once_that_is_durable() {
    let bytes = pattern(1, 100 * KIB);
    at_every_cut(Shape::PLAIN, |rig, cut| {
        let fs = rig.mkfs();
        let source = rig.attach(&fs);
        put(&fs, "table", &bytes).unwrap();
        fs.remove("table").unwrap();
        let _ = cut.during(|| fs.set_reserve(0));
        rig.crash(fs);

        let fs = rig.mount();
        assert!(fs.list().is_empty() || get(&fs, "table") == bytes);
        assert!(fs.usage().owned_on_main + source.free_bytes() <= rig.shape.size - START);
    });
}

/// A source with a bug.
struct Offers(Range<u64>);

impl SpaceSource for Offers {
    fn take(&self, _: u64) -> Vec<Range<u64>> {
        vec![self.0.clone()]
    }

    fn available(&self) -> u64 {
        self.0.end - self.0.start
    }

    fn give(&self, _: &[Range<u64>]) {}
}

#[test]
fn space_that_is_in_use_misaligned_or_outside_the_device_is_refused() {
    let rig = Rig::new(Shape::PLAIN, 0);
    let fs = rig.mkfs();
    for offer in [0..4096, START..START + 4096, 2 * MIB + 1..3 * MIB, 7 * MIB..9 * MIB] {
        fs.attach(Arc::new(Offers(offer.clone()))).unwrap();
        assert!(matches!(fs.set_reserve(2 * MIB), Err(Error::BadSpace(bad)) if bad == offer));
    }
    put(&fs, "still", b"works").unwrap();
    assert_eq!(rig.mount().usage().owned_on_main, MIB);
}

#[test]
fn threads_that_fight_over_the_last_space_neither_starve_the_log_nor_leak() {
    for shape in [Shape::PLAIN, Shape::SCATTERED, Shape::SPILLING] {
        let rig = Rig::new(Shape { size: 2 * MIB, initial: 512 * KIB, ..shape }, 0);
        let fs = rig.mkfs();
        let source = rig.attach(&fs);
        let total = || fs.usage().owned_on_main + source.free_bytes();
        let at_first = total();
        thread::scope(|scope| {
            for seed in 0..4 {
                let fs = &fs;
                scope.spawn(move || churn(fs, seed));
            }
        });
        fs.sync().unwrap();
        assert_eq!((fs.usage().files, total(), fs.check()), (0, at_first, vec![]));
    }
}

fn churn(fs: &BlueFs, seed: u64) {
    let (name, mut rng) = (seed.to_string(), fastrand::Rng::with_seed(seed));
    for _ in 0..100 {
        let bytes = pattern(rng.u64(..), rng.u64(..600 * KIB));
        match put(fs, &name, &bytes) {
            Ok(()) => assert!(get(fs, &name) == bytes),
            Err(error) => assert!(matches!(error, Error::NoSpace), "{error}"),
        }
        assert!(matches!(fs.remove(&name), Ok(()) | Err(Error::NotFound(_))));
        fs.set_reserve(rng.u64(..100 * KIB)).unwrap();
    }
}
