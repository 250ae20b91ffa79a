//! A large object is removed and cut in steps, and that cannot be told from outside.

use std::thread;

use bluestore::{Bytes, CommitMode, ErrorKind, MountEvent, Salvage, Store, Transaction};
use rstest::rstest;

use crate::rig::*;

const SHARD: u64 = 256 * KIB;
const SIZE: u64 = 8 * SHARD + 100;
const STEPS_OF_TWO: Settings<'_> = &[("step_size", "512k")];

fn data() -> Bytes {
    noise(1, SIZE)
}

fn start() -> (Rig, Store) {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(STEPS_OF_TWO);
    store.commit(C, txn().write("big", 0, data()).omap_set("big", "key", "value")).unwrap();
    (rig, store)
}

#[rstest]
#[case::truncate(4, txn().truncate("big", 100).clone(), data().slice(..100))]
#[case::truncate_to_nothing(4, txn().truncate("big", 0).clone(), Bytes::new())]
#[case::zero(3, txn().zero("big", 9, 7 * SHARD).clone(), patched(&data(), 9, &[0; 7 << 18]))]
#[case::zero_past_the_end(4, txn().zero("big", 0, SIZE + 9).clone(), vec![0; SIZE as usize + 9].into())]
#[case::cut_and_grow(0, txn().truncate("big", 0).truncate("big", SIZE).clone(), vec![0; SIZE as usize].into())]
#[case::replace(4, txn().remove("big").write("big", 0, "new").clone(), "new".into())]
fn a_change_has_its_usual_outcome(
    #[case] steps: u64,
    #[case] change: Transaction,
    #[case] expected: Bytes,
) -> Result {
    let (rig, mut store) = start();
    drop(store.submit(C, &change)?);
    assert_holds(&store, "big", &expected);
    store.drain()?;
    assert_eq!(counter(&store, "large_object_steps"), steps);
    assert_clean(&mut store);
    store.commit(C, txn().remove("big").remove_collection())?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn a_clone_has_its_source_as_it_is_at_that_point_of_the_transaction() -> Result {
    let (rig, mut store) = start();
    let mut both = txn();
    both.clone_object("big", "early").write("big", 0, "new").clone_object("big", "late");
    store.commit(C, &both)?;
    assert_holds(&store, "early", &data());
    assert_holds(&store, "late", &patched(&data(), 0, b"new"));
    assert_eq!(omap_keys(&store, "early"), ["key"]);
    assert_clean(&mut store);
    store.commit(C, txn().remove("big").remove("early").remove("late"))?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn a_transaction_that_fails_after_its_clone_leaves_no_copy() -> Result {
    let (rig, mut store) = start();
    let failing = store.commit(C, txn().clone_object("big", "copy").remove("missing"));
    fails!(failing, ErrorKind::NoSuchObject);
    assert_eq!(names(&store, C), ["big"]);
    store.commit(C, txn().remove("big"))?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn other_objects_are_written_meanwhile_and_its_own_afterwards() -> Result {
    let (change, size) = (txn().truncate("big", 100).clone(), 100);
    let (rig, mut store) = start();
    settle(&store);
    let before = store.metrics().gauges["in_flight_bytes"];
    thread::scope(|scope| {
        let stalled = rig.stall();
        let long = scope.spawn(|| store.submit(C, &change));
        eventually("it has begun", || store.metrics().gauges["in_flight_bytes"] > before);
        let late = scope.spawn(|| store.submit(C, txn().write("big", 0, "late")));
        let reader = scope.spawn(|| store.stat(C, "big"));
        drop(store.submit(C, txn().write("other", 0, "meanwhile")).unwrap());
        assert_holds(&store, "other", b"meanwhile");
        assert!(!long.is_finished() && !late.is_finished());
        drop(stalled);
        assert_eq!(reader.join().unwrap().unwrap().size, size);
    });
    assert_holds(&store, "big", &patched(&data()[..size as usize], 0, b"late"));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_mount_finishes_a_recorded_cut_and_forgets_one_of_no_object() -> Result {
    let (rig, store) = start();
    drop(store);
    // Collection 1, the name, the bytes 0 to 16 × 2^16, and the object's size as it is.
    let row = [&[1, 1, 3][..], b"big", &[0, 252, 0, 0, 16, 0, 252, 100, 0, 32, 0]].concat();
    for object in [2u64, 99] {
        rig.plant(b'Z', &object.to_be_bytes(), Some(&row));
    }
    let mut store = rig.mount(STEPS_OF_TWO);
    assert_eq!(store.mount_events(), [MountEvent::FinishedCuts(1)]);
    assert_holds(&store, "big", &patched(&data(), 0, &[0; 1 << 20]));
    assert_clean(&mut store);
    assert_eq!(rig.rows(b'Z'), []);
    Ok(())
}

#[test]
fn a_salvage_finishes_an_interrupted_cut_in_memory() -> Result {
    let rig = WholeRig::new(64 * MIB, None, CommitMode::Journal);
    let store = rig.try_mount(STEPS_OF_TWO)?;
    store.commit(C, txn().write("big", 0, data()))?;
    store.unmount()?;
    let cut_short = (1..40).any(|ios| {
        let store = rig.try_mount(STEPS_OF_TWO).unwrap();
        rig.main.power().cut_after(ios);
        drop(store.commit(C, txn().truncate("big", 100)));
        rig.kill(store);
        let read_only = rig.try_mount(&[("read_only", "true")]).unwrap();
        read_only.mount_events().contains(&MountEvent::FinishedCuts(1))
    });
    assert!(cut_short);
    let salvage = Salvage::open_on(bluestore::Parts::on(rig.main.clone()), &options(&[]))?;
    assert_holds(salvage.store(), "big", &data()[..100]);
    Ok(())
}

#[test]
fn a_writer_waits_for_the_space_of_an_object_that_is_being_removed() -> Result {
    let (rig, store) = start();
    store.commit(C, txn().write("rest", 0, noise(2, store.statfs()?.free)))?;
    thread::scope(|scope| {
        let stalled = rig.stall();
        scope.spawn(|| store.commit(C, txn().remove("big")).unwrap());
        eventually("it is gone", || !store.exists(C, "big").unwrap());
        let writer = scope.spawn(|| store.commit(C, txn().write("new", 0, data())));
        thread::sleep(std::time::Duration::from_millis(20));
        drop(stalled);
        Ok(writer.join().unwrap()?)
    })
}
