//! A device that is full, when RocksDB is on it too.

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::{ErrorKind, Store, Transaction};
use rstest::rstest;

use crate::rig::*;

/// Submits the transactions that `make` builds until one is refused. Returns how many went in.
fn until_full(store: &Store, make: impl Fn(u64, &mut Transaction)) -> u64 {
    let submit = |nth| {
        let mut work = txn();
        make(nth, &mut work);
        store.submit(C, &work)
    };
    let (count, refusal) = (0..).find_map(|nth| Some((nth, submit(nth).err()?))).unwrap();
    assert!(matches!(refusal.kind(), ErrorKind::NoSpace { .. }), "{refusal}");
    store.drain().unwrap();
    count
}

/// Shows that an object can take about all that is called free, and that the store then stops.
pub(crate) fn fill_beside_metadata(store: &mut Store, name: &str) -> Result {
    store.compact()?;
    let free = store.statfs()?.free;
    let pieces =
        until_full(store, |nth, work| _ = work.write(name, nth * 64 * KIB, noise(nth, 64 * KIB)));
    assert!(pieces * 64 * KIB + MIB / 2 >= free, "{pieces} pieces fitted in {free} bytes");
    assert!(store.statfs()?.free < MIB / 2);
    assert_clean(store);
    Ok(())
}

fn remove_all(store: &Store) -> Result {
    for names in names(store, C).chunks(64) {
        let mut work = txn();
        names.iter().for_each(|name| _ = work.remove(name));
        drop(store.submit(C, &work)?);
    }
    Ok(store.compact()?)
}

fn small_objects(nth: u64, work: &mut Transaction) {
    (0..16).for_each(|one| _ = work.write(format!("{one}-{nth}"), 0, noise(nth, 700)));
}

fn omap_keys_only(nth: u64, work: &mut Transaction) {
    let name = (nth % 7).to_string();
    work.touch(&name);
    (0..16).for_each(|one| _ = work.omap_set(&name, format!("{one}-{nth}"), noise(nth, 700)));
}

#[rstest]
fn fifty_rounds_of_filling_with_metadata_give_all_space_back(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(small_objects, omap_keys_only)] make: fn(u64, &mut Transaction),
) -> Result {
    let rig = WholeRig::new(16 * MIB, None, commit);
    let mut store = rig.mount();
    store.compact()?;
    let empty = store.statfs()?.free;
    for round in 0..50 {
        let stored = until_full(&store, make) * 16 * 700;
        assert!(stored > empty / 3, "round {round}: only {stored} bytes fitted in {empty}");
        if round % 2 == 0 {
            rig.kill(store)
        } else {
            store.unmount()?
        }

        store = rig.mount();
        remove_all(&store)?;
        let free = store.statfs()?.free;
        assert!(free + MIB > empty, "round {round}: {free} of {empty} bytes are back");
        let log = store.metrics().gauges["bluefs_log_bytes"];
        assert!(log <= 2 * MIB, "round {round}: the log takes {log} bytes");
    }
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn a_full_and_shredded_store_mounts_reads_removes_compacts_and_expands(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let rig = WholeRig::new(32 * MIB, None, commit);
    let store = rig.mount();
    let blocks =
        until_full(&store, |nth, work| _ = work.write(nth.to_string(), 0, noise(nth, BLOCK)));
    for nth in (0..blocks).step_by(2) {
        drop(store.submit(C, txn().remove(nth.to_string()))?);
    }
    // RocksDB grows into the gaps, which are single units.
    until_full(&store, omap_keys_only);
    let held = store.metadata_extents();
    assert!(held.iter().filter(|extent| extent.end - extent.start == BLOCK).count() > 500);
    rig.kill(store);

    let mut store = rig.mount();
    assert_holds(&store, "101", &noise(101, BLOCK));
    store.commit(C, txn().remove("101"))?;
    store.compact()?;
    assert_clean(&mut store);
    until_full(&store, small_objects);
    store.unmount()?;

    rig.main.grow(40 * MIB);
    let mut store = rig.mount();
    assert_eq!(store.expand()?, 8 * MIB);
    store.commit(C, txn().write("more", 0, noise(1, 4 * MIB)))?;
    assert_clean(&mut store);
    Ok(())
}

fn zeroing_that_creates(nth: u64, work: &mut Transaction) {
    let name: String = noise(nth, 2000).iter().map(|byte| format!("{byte:02x}")).collect();
    work.zero(name, 0, 1);
}

fn truncating_clones(nth: u64, work: &mut Transaction) {
    work.truncate(format!("clone-{nth}"), 2000);
}

#[rstest]
fn what_only_looks_like_a_removal_cannot_use_up_the_reserve(
    #[values(zeroing_that_creates, truncating_clones)] make: fn(u64, &mut Transaction),
) -> Result {
    let rig = WholeRig::new(16 * MIB, None, Journal);
    let (mut store, mut work) = (rig.mount(), txn());
    work.write("source", 0, noise(1, BLOCK));
    (0..3000).for_each(|nth| _ = work.clone_object("source", format!("clone-{nth}")));
    store.commit(C, &work)?;
    fill_beside_metadata(&mut store, "data")?;
    assert!(until_full(&store, make) < 200);
    store.unmount()?;
    let mut store = rig.mount();
    remove_all(&store)?;
    assert_no_objects(&mut store);
    Ok(())
}

/// Commits what fits of `edit` to objects named by numbers, `at_a_time` in each transaction.
fn edit_all(store: &Store, count: u64, at_a_time: u64, edit: impl Fn(String, &mut Transaction)) {
    for first in (0..count).step_by(at_a_time as usize) {
        let mut work = txn();
        (first..count.min(first + at_a_time)).for_each(|nth| edit(nth.to_string(), &mut work));
        if let Err(error) = store.commit(C, &work) {
            assert!(matches!(error.kind(), ErrorKind::NoSpace { .. }), "{error}");
        }
    }
}

#[rstest]
#[case::into_rows(BLOCK, 2000, 100)]
#[case::by_one_byte_in_large_transactions(2000, 1999, 1500)]
#[case::by_one_byte_in_small_ones(2000, 1999, 100)]
fn truncations_that_free_little_leave_a_store_that_can_be_emptied(
    #[case] size: u64,
    #[case] new_size: u64,
    #[case] at_a_time: u64,
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(false, true)] with_snapshot: bool,
) -> Result {
    let (rig, count) = (WholeRig::new(40 * MIB, None, commit), 5000);
    let mut store = rig.mount();
    edit_all(&store, count, 100, |name, work| _ = work.write(name, 0, noise(1, size)));
    fill_beside_metadata(&mut store, "rest")?;
    until_full(&store, |nth, work| _ = work.write("last", nth * BLOCK, noise(nth, BLOCK)));
    let snapshot = with_snapshot.then(|| store.snapshot(C)).transpose()?;
    edit_all(&store, count, at_a_time, |name, work| _ = work.truncate(name, new_size));
    store.commit(C, txn().remove("7"))?;
    drop(snapshot);
    rig.kill(store);

    let mut store = rig.mount();
    remove_all(&store)?;
    assert_no_objects(&mut store);
    Ok(())
}

#[test]
fn an_object_that_is_all_long_keys_can_be_removed_from_a_full_store() -> Result {
    let mut store = WholeRig::new(24 * MIB, None, KvLog).mount();
    until_full(&store, |nth, work| _ = work.touch("o").omap_set("o", noise(nth, 60 * KIB), ""));
    store.commit(C, txn().remove("o"))?;
    // Its space comes back without being asked for.
    store.commit(C, txn().write("data", 0, noise(1, 12 * MIB)).remove("data"))?;
    assert_no_objects(&mut store);
    Ok(())
}

#[test]
fn a_transaction_with_more_metadata_than_fits_is_refused_whole() -> Result {
    let mut store = WholeRig::new(16 * MIB, None, Journal).mount();
    let refused = store.commit(C, txn().touch("a").omap_set("a", "key", noise(1, 8 * MIB)));
    fails!(refused, ErrorKind::NoSpace { .. });
    assert!(!store.exists(C, "a")?);
    fill_beside_metadata(&mut store, "data")
}

#[rstest]
fn a_full_db_device_spills_to_the_main_one(#[values(Journal, KvLog)] commit: CommitMode) -> Result {
    let rig = WholeRig::new(64 * MIB, Some(16 * MIB), commit);
    let store = rig.mount();
    let first = until_full(&store, omap_keys_only);
    // A compaction that is under way holds space, and makes the store look full early.
    store.compact()?;
    let count = first + until_full(&store, |nth, work| omap_keys_only(first + nth, work));
    assert!(count * 16 * 700 > 24 * MIB && store.statfs()?.metadata_spilled > 0, "{count}");
    rig.kill(store);
    let mut store = rig.mount();
    assert_eq!(
        (0..7).map(|name| omap_keys(&store, &name.to_string()).len() as u64).sum::<u64>(),
        count * 16
    );
    remove_all(&store)?;
    // The small files that the mount wrote stay where there was room then.
    assert!(store.statfs()?.metadata_spilled < 128 * KIB);
    assert_clean(&mut store);
    Ok(())
}
