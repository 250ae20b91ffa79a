//! A fast device that is used, fills, or is not the right one.

use bluestore_bluefs::{BlueFs, Error, Volume};

use crate::cuts::at_every_cut;
use crate::rig::{KIB, Rig, Shape, UUID, get, pattern, put};

#[test]
fn files_spill_when_the_fast_device_is_full_and_go_there_again_when_it_has_room() {
    let rig = Rig::new(Shape::TWO_DEVICES, 0);
    let fs = rig.mkfs();
    let main_writes = rig.main.stats().writes;
    put(&fs, "first", &pattern(1, 300 * KIB)).unwrap();
    assert_eq!((fs.usage().spilled, rig.main.stats().writes), (0, main_writes));

    put(&fs, "second", &pattern(2, 300 * KIB)).unwrap();
    let spilled = fs.usage().spilled;
    assert!((300 * KIB..450 * KIB).contains(&spilled));

    fs.remove("first").unwrap();
    fs.sync().unwrap();
    put(&fs, "third", &pattern(3, 300 * KIB)).unwrap();
    rig.crash(fs);
    let fs = rig.mount();
    assert_eq!(fs.usage().spilled, spilled);
    assert!(get(&fs, "second") == pattern(2, 300 * KIB));
    assert!(get(&fs, "third") == pattern(3, 300 * KIB));
}

#[test]
fn a_record_on_one_device_never_shows_data_that_the_other_has_lost() {
    for len in [200 * KIB, 300 * KIB] {
        let bytes = pattern(1, len);
        at_every_cut(Shape::SPILLING, |rig, cut| {
            let fs = rig.mkfs();
            let mut file = fs.create("table").unwrap();
            file.sync().unwrap();
            file.append(&bytes).unwrap();
            assert!(fs.usage().spilled > 0);
            let outcome = cut.during(|| file.sync());
            rig.crash((file, fs));
            let found = get(&rig.mount(), "table");
            assert!(found == bytes || (found.is_empty() && outcome.is_err()));
        });
    }
}

#[test]
fn a_snapshot_on_one_device_never_shows_a_closed_file_that_the_other_has_lost() {
    for len in [200 * KIB, 300 * KIB] {
        let bytes = pattern(1, len);
        at_every_cut(Shape::SPILLING, |rig, cut| {
            rig.mkfs();
            // The first commit of a mount is a snapshot.
            let fs = rig.mount();
            let outcome = cut.during(|| put(&fs, "table", &bytes));
            rig.crash(fs);
            let fs = rig.mount();
            assert!((fs.list().is_empty() && outcome.is_err()) || get(&fs, "table") == bytes);
        });
    }
}

#[test]
fn an_older_copy_of_either_device_mounts_as_the_fast_one_has_it() {
    for fast_is_older in [false, true] {
        let rig = Rig::new(Shape::TWO_DEVICES, 0);
        put(&rig.mkfs(), "first", b"1").unwrap();
        let older = if fast_is_older { rig.fast.as_ref().unwrap() } else { &rig.main };
        let copy = older.peek(0, rig.shape.device_size() as usize).unwrap();
        // Each mount begins a new segment.
        (0..3).for_each(|_| put(&rig.mount(), "later", b"2").unwrap());
        older.poke(0, &copy).unwrap();
        assert_eq!(rig.mount().list().len(), if fast_is_older { 1 } else { 2 });
    }
}

#[test]
fn a_fast_device_that_is_missing_unexpected_or_another_is_refused() {
    let [one, two] = [Shape::PLAIN, Shape::TWO_DEVICES].map(|shape| Rig::new(shape, 0));
    put(&two.mkfs(), "kept", b"acknowledged").unwrap();
    one.mkfs();
    let (fast, blank) = (two.fast.clone().unwrap(), Rig::new(Shape::PLAIN, 0).main);
    let alone = |rig: &Rig| Volume::new(rig.main.clone(), 0, UUID, 4096);
    let refusal = |volume| BlueFs::mount(volume).unwrap_err();
    let area = 0..1024 * KIB;

    assert!(matches!(refusal(alone(&two)), Error::MissingFastDevice));
    let unexpected = alone(&one).with_fast(fast.clone(), area.clone());
    assert!(matches!(refusal(unexpected), Error::UnexpectedFastDevice));
    assert!(matches!(refusal(alone(&two).with_fast(blank, area.clone())), Error::WrongFastDevice));
    let shorter = alone(&two).with_fast(fast.clone(), 0..256 * KIB);
    assert!(matches!(refusal(shorter), Error::WrongFastDevice));
    let swapped = Volume::new(fast, 0, UUID, 4096).with_fast(two.main.clone(), area);
    assert!(matches!(refusal(swapped), Error::UnexpectedFastDevice));

    assert_eq!(get(&two.mount(), "kept"), b"acknowledged");
}
