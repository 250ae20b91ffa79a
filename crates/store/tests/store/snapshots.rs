//! Snapshots. The power-loss harness compares them with a model; these are their costs and limits.

use bluestore::{ErrorKind, Query};

use crate::rig::*;

#[test]
fn it_keeps_its_state_through_every_kind_of_change_and_gives_the_space_back() -> Result {
    let rig = AnyRig::new(16 * MIB);
    let (mut store, old) = (rig.start(&[("step_size", "256k")]), noise(1, MIB));
    let mut first = txn();
    first.write("moved", 0, old.clone()).write("cut", 0, old.clone()).write(
        "split",
        0,
        old.clone(),
    );
    (0..2000).for_each(|key| _ = first.omap_set("moved", key.to_string(), "v"));
    store.commit(C, &first)?;
    let snapshot = store.snapshot(C)?;

    store.commit(C, txn().truncate("cut", 10).write("cut", 5, "patch").touch("new"))?;
    store.commit("d", txn().create_collection().rename_from(C, "moved", "m"))?;
    store.commit("d", txn().write("m", 100, "patch").omap_clear("m"))?;
    store.merge_collection(C, "e")?;
    store.commit("e", txn().write("split", 100, "patch").remove("cut").remove("new"))?;
    store.commit("e", txn().remove("split"))?;
    store.commit("d", txn().remove("m"))?;
    store.drain()?;
    store.commit(C, txn().create_collection().write("cut", 0, noise(2, 8 * MIB)))?;

    assert_eq!(snapshot.list(&Query::all())?.items, [&b"cut"[..], b"moved", b"split"]);
    for name in ["cut", "moved", "split"] {
        assert!(snapshot.read(name, 0, u64::MAX)? == old, "{name}");
    }
    assert_eq!(Query::all().items(|query| snapshot.omap_list("moved", query)).count(), 2000);
    drop(snapshot);
    store.commit(C, txn().remove("cut"))?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn writers_go_on_through_many_times_the_device_and_the_deferred_throttle() -> Result {
    let store = Rig::new(8 * MIB).start(&[("throttle_deferred_bytes", "64k")]);
    store.commit(C, txn().write("o", 0, noise(0, MIB)))?;
    let snapshot = store.snapshot(C)?;
    for round in 1..=30 {
        store.commit(
            C,
            txn().write("o", 0, noise(round, MIB)).write("o", 7, noise(round, 100_000)),
        )?;
    }
    store.drain()?;
    assert!(snapshot.read("o", 0, MIB)? == noise(0, MIB));
    Ok(())
}

#[test]
fn space_is_kept_until_the_last_snapshot_that_needs_it_ends() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit(C, txn().write("o", 0, noise(0, 5 * MIB)))?;
    let (older, newer) = (store.snapshot(C)?, store.snapshot(C)?);
    store.commit(C, txn().remove("o"))?;
    let refill = || store.commit(C, txn().write("p", 0, noise(1, 5 * MIB)));
    drop(newer);
    fails!(refill(), ErrorKind::NoSpace { .. });
    let _later = store.snapshot(C)?;
    drop(older);
    Ok(refill()?)
}

#[test]
fn shared_space_is_kept_when_another_collection_frees_it() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit(C, txn().write("o", 0, noise(0, 5 * MIB)))?;
    store.commit("d", txn().create_collection().clone_object_from(C, "o", "o"))?;
    let snapshot = store.snapshot(C)?;
    store.commit(C, txn().remove("o"))?;
    store.commit("d", txn().remove("o"))?;
    fails!(store.commit("d", txn().write("p", 0, noise(1, 5 * MIB))), ErrorKind::NoSpace { .. });
    assert!(snapshot.read("o", 0, u64::MAX)? == noise(0, 5 * MIB));
    Ok(())
}

#[test]
fn of_another_collections_space_it_keeps_only_what_was_shared() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit(
        "d",
        txn().create_collection().write("o", 0, noise(0, MIB)).clone_object("o", "p"),
    )?;
    store.commit("d", txn().write("q", 0, noise(1, 2 * MIB)))?;
    let _snapshot = store.snapshot(C)?;
    store.commit("d", txn().remove("o").remove("p").remove("q"))?;
    assert_eq!(store.kept_by_snapshots(), MIB);
    Ok(())
}

#[test]
fn snapshots_of_all_have_a_moving_object_exactly_once() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit("d", txn().create_collection().touch("o"))?;
    fails!(store.snapshot("missing"), ErrorKind::NoSuchCollection);
    std::thread::scope(|scope| {
        let mover = scope.spawn(|| {
            let mut moves = [("d", C), (C, "d")].into_iter().cycle().take(100);
            moves.try_for_each(|(from, to)| store.commit(to, txn().rename_from(from, "o", "o")))
        });
        while !mover.is_finished() {
            let all = store.snapshot_all()?;
            assert_eq!(all.iter().filter(|one| one.exists("o").unwrap()).count(), 1);
        }
        Ok(mover.join().unwrap()?)
    })
}

#[test]
fn it_keeps_no_shared_space_that_is_younger_than_itself() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit("d", txn().create_collection())?;
    let _snapshots = store.snapshot_all()?;
    for round in 0..20 {
        store.commit("d", txn().write("o", 0, noise(round, MIB)).clone_object("o", "p"))?;
        store.commit("d", txn().remove("o").remove("p"))?;
    }
    Ok(store.commit(C, txn().write("o", 0, noise(0, store.statfs()?.free)))?)
}

#[test]
fn snapshots_of_all_miss_no_collection_that_is_made_meanwhile() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit(C, txn().touch("o"))?;
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            (0..300).try_for_each(|round| {
                drop(store.submit(&format!("new{round}"), txn().create_collection())?);
                store.submit(C, txn().truncate("o", round + 1)).map(drop)
            })
        });
        while !writer.is_finished() {
            let all = store.snapshot_all()?;
            assert!(all[0].stat("o")?.size < all.len() as u64);
        }
        Ok(writer.join().unwrap()?)
    })
}

#[test]
fn a_transaction_copies_a_unit_once_however_often_it_patches_it() -> Result {
    let store = Rig::new(16 * MIB).start(&[]);
    store.commit(C, txn().write("o", 0, noise(0, BLOCK)))?;
    let (snapshot, mut patches) = (store.snapshot(C)?, txn());
    (0..100).for_each(|at| _ = patches.write("o", at, "x"));
    store.commit(C, &patches)?;
    assert_eq!(counter(&store, "write_copy_on_write"), 1);
    assert_eq!(snapshot.read("o", 0, BLOCK)?, noise(0, BLOCK));
    Ok(())
}
