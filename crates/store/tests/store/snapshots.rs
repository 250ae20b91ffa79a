//! Snapshots. The power-loss harness compares them with a model; these are their costs and limits.

use bluestore::{ErrorKind, Expiry, Query};
use rstest::rstest;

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
    drop(newer);
    assert_eq!(store.statfs()?.snapshot_space, 5 * MIB);
    let later = store.snapshot(C)?;
    drop(older);
    store.commit(C, txn().write("p", 0, noise(1, 5 * MIB)))?;
    assert!(!later.exists("p")?);
    Ok(())
}

#[test]
fn shared_space_is_kept_when_another_collection_frees_it() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit(C, txn().write("o", 0, noise(0, 5 * MIB)))?;
    store.commit("d", txn().create_collection().clone_object_from(C, "o", "o"))?;
    let snapshot = store.snapshot(C)?;
    store.commit(C, txn().remove("o"))?;
    store.commit("d", txn().remove("o"))?;
    store.drain()?;
    store.commit("d", txn().write("p", 0, noise(1, 2 * MIB)))?;
    assert_eq!(store.kept_by_snapshots(), 5 * MIB);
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

#[test]
fn a_writer_that_lacks_space_expires_the_oldest_that_keeps_any() -> Result {
    let rig = Rig::new(8 * MIB);
    let mut store = rig.start(&[]);
    store.commit("idle", txn().create_collection().touch("o"))?;
    let idle = store.snapshot("idle")?;
    let replace = |seed| store.commit(C, txn().write("o", 0, noise(seed, 2 * MIB)));
    let [first, second, third] = [0, 1, 2].map(|seed| {
        replace(seed).unwrap();
        store.snapshot(C).unwrap()
    });
    replace(3)?;
    fails!(first.read("o", 0, 1), ErrorKind::SnapshotExpired(Expiry::Space));
    assert!(second.read("o", 0, 2 * MIB)? == noise(1, 2 * MIB));
    assert!(third.read("o", 0, 2 * MIB)? == noise(2, 2 * MIB));

    fails!(store.commit(C, txn().write("p", 0, noise(4, 8 * MIB))), ErrorKind::NoSpace { .. });
    assert!(idle.exists("o")?);
    assert_eq!((counter(&store, "snapshots_expired"), store.kept_by_snapshots()), (3, 0));
    drop((idle, first, second, third));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn in_a_full_store_it_gives_way_to_an_overwrite_and_not_to_new_data() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit(C, txn().write("o", 0, noise(0, store.statfs()?.free)))?;
    let snapshot = store.snapshot(C)?;
    fails!(store.commit(C, txn().write("p", 0, noise(1, BLOCK))), ErrorKind::NoSpace { .. });
    assert_eq!(snapshot.read("o", 0, BLOCK)?, noise(0, BLOCK));
    store.commit(C, txn().write("o", 9, "in place"))?;
    fails!(snapshot.stat("o"), ErrorKind::SnapshotExpired(Expiry::Space));
    Ok(())
}

#[rstest]
fn they_share_old_rows_and_expire_when_those_take_too_much_memory(
    #[values(1, 2000)] small_rows: u64,
) -> Result {
    let store = Rig::new(8 * MIB).start(&[("cache_size", "32M")]);
    for name in ["first", "second"] {
        let mut work = txn();
        work.touch(name);
        (0..40).for_each(|key| _ = work.omap_set(name, format!("big-{key}"), noise(key, MIB)));
        (0..small_rows).for_each(|key| _ = work.omap_set(name, format!("small-{key}"), "v"));
        store.commit(C, &work)?;
    }
    let older: Vec<_> = (0..8).map(|_| store.snapshot(C).unwrap()).collect();
    store.commit(C, txn().remove("first"))?;
    assert!((40 * MIB..45 * MIB).contains(&store.statfs()?.snapshot_memory));
    assert!(older.iter().all(|it| it.omap_get("first", "big-7").unwrap() == Some(noise(7, MIB))));

    let newer = store.snapshot(C)?;
    store.commit(C, txn().remove("second"))?;
    for snapshot in &older {
        fails!(snapshot.stat("first"), ErrorKind::SnapshotExpired(Expiry::Memory));
    }
    assert!(newer.omap_get("second", "big-9")? == Some(noise(9, MIB)));
    assert!((40 * MIB..41 * MIB).contains(&store.statfs()?.snapshot_memory));
    drop(newer);
    assert_eq!(store.statfs()?.snapshot_memory, 0);
    Ok(())
}
