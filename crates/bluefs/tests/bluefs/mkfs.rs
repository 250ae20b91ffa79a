//! Making a file system where there was one before.

use bluestore_bluefs::{BlueFs, Error, Volume};

use crate::cuts::at_every_cut;
use crate::rig::{MIB, Rig, START, Shape, UUID, get, put};

#[test]
fn a_fast_device_from_another_mkfs_with_the_same_uuid_is_refused() {
    let (rig, other) = (Rig::new(Shape::TWO_DEVICES, 0), Rig::new(Shape::TWO_DEVICES, 1));
    // Both logs start with the same snapshot, in the same place.
    other.mkfs();
    put(&rig.mkfs(), "kept", b"acknowledged").unwrap();

    let mixed = Rig { fast: other.fast, ..rig };
    assert!(matches!(BlueFs::mount(mixed.volume()), Err(Error::WrongFastDevice)));
}

#[test]
fn nothing_of_the_old_file_system_is_replayed() {
    for uuid in [UUID, [9; 16]] {
        let rig = Rig::new(Shape::PLAIN, 0);
        put(&rig.mkfs(), "old", b"old").unwrap();
        // The new log lies just where the old one did, so the old record follows its snapshot.
        let volume = Volume::new(rig.main.clone(), 0, uuid, 4096).with_spare(rig.spare());
        rig.crash(BlueFs::mkfs(volume.clone(), &[START..START + MIB]).unwrap());
        assert!(BlueFs::mount(volume).unwrap().list().is_empty());
    }
}

#[test]
fn a_cut_leaves_the_old_file_system_the_new_one_or_none() {
    for shape in [Shape::PLAIN, Shape::TWO_DEVICES] {
        at_every_cut(shape, |rig, cut| {
            let old = rig.mkfs();
            put(&old, "old", b"old").unwrap();
            old.close().unwrap();
            // A log of another size, so that its snapshot differs from the one that it overwrites.
            let outcome = cut.during(|| BlueFs::mkfs(rig.volume(), &[START..8 * MIB]).map(drop));
            rig.crash(old);
            match BlueFs::mount(rig.volume()) {
                Ok(fs) if fs.list().is_empty() => assert!(fs.usage().owned_on_main > MIB),
                Ok(fs) => assert!(outcome.is_err() && get(&fs, "old") == b"old"),
                Err(error) => assert!(outcome.is_err() && matches!(error, Error::NoSuperblock)),
            }
        });
    }
}

#[test]
fn a_mkfs_or_a_mount_that_is_refused_harms_nothing() {
    let rig = Rig::new(Shape::PLAIN, 0);
    put(&rig.mkfs(), "old", b"old").unwrap();
    let volume = |uuid, unit| Volume::new(rig.main.clone(), 0, uuid, unit);
    let mkfs = |unit, space| BlueFs::mkfs(volume(UUID, unit), &[space]).unwrap_err();

    assert!(matches!(mkfs(4096, START..START + 8192), Error::NoSpace));
    assert!(matches!(mkfs(4096, 0..MIB), Error::BadSpace(_)));
    assert!(matches!(mkfs(5000, START..MIB), Error::BadUnit(5000)));
    assert!(matches!(BlueFs::mount(volume([9; 16], 4096)), Err(Error::WrongUuid { .. })));
    assert!(matches!(BlueFs::mount(volume(UUID, 8192)), Err(Error::WrongUnit(4096))));
    assert_eq!(get(&rig.mount(), "old"), b"old");
}
