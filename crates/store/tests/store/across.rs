//! Renames and clones between collections. The power-loss harness has their effects.

use bluestore::{Condition, ErrorKind};

use crate::rig::*;

#[test]
fn a_failure_leaves_both_collections_as_they_were() -> Result {
    let rig = AnyRig::new(16 * MIB);
    let mut store = rig.start(&[]);
    store.commit("d", txn().create_collection().write("a", 0, noise(1, MIB)).touch("b"))?;
    let mut change = txn();
    change.clone_object_from("d", "a", "a").rename_from("d", "b", "b");
    fails!(
        store.commit(C, change.clone().require("x", Condition::Exists)),
        ErrorKind::ConditionFailed(_)
    );
    let error = fails!(store.commit(C, change.rename_from("d", "z", "z")), ErrorKind::NoSuchObject);
    assert_eq!(error.to_string(), "rename d/z: no such object");
    let gone = store.commit(C, txn().rename_from("d", "a", "a").clone_object_from("d", "a", "b"));
    fails!(gone, ErrorKind::NoSuchObject);

    assert_eq!((names(&store, C).len(), names(&store, "d").len()), (0, 2));
    store.commit("d", txn().remove("a").remove("b").remove_collection())?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn the_rows_read_do_not_grow_with_the_collections() -> Result {
    let (store, kv) = crate::watched::watched_store(NO_CACHE)?;
    let mut fill = txn();
    (0..5000).for_each(|name| _ = fill.touch(name.to_string()));
    store.commit("d", txn().create_collection())?;
    [C, "d"].iter().try_for_each(|collection| store.commit(collection, &fill))?;
    settle(&store);

    let before = kv.seen.lock().all_rows_read;
    store.commit(C, txn().rename_from("d", "0", "x").clone_object_from("d", "1", "y"))?;
    // It needs about ten. The name filter, whose state depends on timing, may scan 257 more.
    let rows = kv.seen.lock().all_rows_read - before;
    assert!((1..300).contains(&rows), "{rows}");
    Ok(())
}

#[test]
fn a_large_clone_takes_no_steps_and_shares_its_space() -> Result {
    let mut store = AnyRig::new(16 * MIB).start(&[("step_size", "256k")]);
    store.commit(
        "d",
        txn().create_collection().write("o", 0, noise(1, 2 * MIB)).omap_set("o", "k", "v"),
    )?;
    store.commit(C, txn().clone_object_from("d", "o", "p"))?;
    assert_eq!(counter(&store, "large_object_steps"), 0);
    assert_eq!((allocated(&store), omap_keys(&store, "p")), (2 * MIB, vec!["k".into()]));
    store.commit("d", txn().remove("o").remove_collection())?;
    assert_holds(&store, "p", &noise(1, 2 * MIB));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn threads_that_swap_objects_in_opposite_directions_do_not_deadlock() -> Result {
    let mut store = Rig::new(16 * MIB).start(&[("step_size", "256k")]);
    store.commit("d", txn().create_collection())?;
    let shuttle = |from: &str, to: &str| {
        for round in 0..20 {
            store.commit(from, txn().write(from, 0, noise(round, 600 * KIB))).unwrap();
            store.commit(to, txn().touch(from).remove(from).rename_from(from, from, from)).unwrap();
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| shuttle(C, "d"));
        shuttle("d", C);
    });
    assert_holds(&store, "d", &noise(19, 600 * KIB));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn what_is_cloned_and_what_is_renamed_are_of_one_moment() -> Result {
    let store = Rig::new(32 * MIB).start(&[("step_size", "256k")]);
    store.commit("d", txn().create_collection())?;
    let take = txn().clone_object_from(C, "o", "copy").rename_from(C, "o", "moved").clone();
    for round in 0..10 {
        store.commit(C, txn().write("o", 0, noise(round, MIB)))?;
        std::thread::scope(|scope| {
            let taker = scope.spawn(|| store.commit("d", &take));
            for nth in (0u64..).take_while(|_| !taker.is_finished()) {
                store.commit(C, txn().write("o", 0, nth.to_le_bytes().to_vec()))?;
            }
            taker.join().unwrap()
        })?;
        assert_eq!(store.read("d", "copy", 0, 8)?, store.read("d", "moved", 0, 8)?);
        store.commit("d", txn().remove("copy").remove("moved"))?;
    }
    Ok(())
}

#[test]
fn the_source_of_a_clone_under_way_can_be_removed() -> Result {
    let rig = Rig::new(16 * MIB);
    let mut store = rig.start(&[]);
    store.commit(C, txn().write("o", 0, noise(0, MIB)))?;
    store.commit("d", txn().create_collection())?;
    store.drain()?;
    std::thread::scope(|scope| {
        let flushes = rig.device.hold_flushes();
        let clone = scope.spawn(|| store.commit("d", txn().clone_object_from(C, "o", "o")));
        // The hidden copy is made, and not yet taken.
        flushes.wait();
        let removal = scope.spawn(|| store.commit(C, txn().remove("o").remove_collection()));
        std::thread::sleep(std::time::Duration::from_millis(50));
        flushes.release();
        clone.join().unwrap().and(removal.join().unwrap())
    })?;
    assert!(store.read("d", "o", 0, MIB)? == noise(0, MIB));
    assert_clean(&mut store);
    Ok(())
}
