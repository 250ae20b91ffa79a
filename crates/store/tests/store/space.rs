//! Full stores, fragments, growth and discards.

use std::thread;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::{Depth, ErrorKind, Store};
use rstest::rstest;

use crate::rig::*;

/// Writes all that is called free into a new object, and shows that no more fits.
pub(crate) fn fill(store: &mut Store, name: &str) -> Result {
    if store.statfs()?.metadata > 0 {
        return crate::full::fill_beside_metadata(store, name);
    }
    let data = noise(7, store.statfs()?.free);
    store.commit(C, txn().write(name, 0, data.clone()))?;
    assert_eq!(store.statfs()?.free, 0);
    let one_more = store.commit(C, txn().write("one more", 0, noise(8, BLOCK)));
    assert!(fails!(one_more, ErrorKind::NoSpace { free: 0, .. }).is_no_space());
    assert_clean(store);
    assert_eq!(store.free_extents()?.count(), 0);
    assert_holds(store, name, &data);
    Ok(())
}

#[rstest]
fn a_full_store_can_remove_and_fill_again_at_once(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let rig = Rig::with(4 * MIB, commit, BLOCK);
    let mut store = rig.start(LAZY);
    fill(&mut store, "a")?;
    // What is freed stays out of reach until this deferred write is done.
    store.commit(C, txn().write("a", 1, "in place").clone_object("a", "b"))?;
    drop(store.submit(C, txn().remove("a").remove("b"))?);
    fill(&mut store, "c")?;
    assert_eq!(counter(&store, "space_waits"), 1);
    store.commit(C, txn().remove("c"))?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[rstest]
fn free_space_in_single_units_can_all_be_filled(
    #[values("stupid", "bitmap", "tree", "hybrid")] allocator: &str,
    #[values(BLOCK, 64 * KIB)] unit: u64,
) -> Result {
    let mut store = Rig::with(8 * MIB, Journal, unit).start(&[("allocator", allocator)]);
    fill(&mut store, "comb")?;
    let mut teeth = txn();
    for offset in (0..store.statfs()?.total).step_by(2 * unit as usize) {
        teeth.zero("comb", offset, unit);
    }
    store.commit(C, &teeth)?;
    assert!(
        store.free_extents()?.map(|run| run.unwrap()).all(|run| run.end - run.start <= 2 * unit)
    );
    fill(&mut store, "between")
}

#[test]
fn more_than_four_gibibytes_are_allocated_and_released_at_once() -> Result {
    let rig = AnyRig::with(5 * GIB, KvLog, 64 * KIB);
    let (mut store, size) = (rig.start(&[]), 4 * GIB + MIB);
    let (mut work, block) = (txn(), bluestore::blockdev::aligned(noise(1, BLOCK)));
    for offset in (0..size).step_by(64 << 10) {
        work.write("a", offset, block.clone());
    }
    store.commit(C, &work)?;
    assert_eq!(allocated(&store), size);
    assert_eq!(store.fsck(Depth::Metadata)?.findings, []);
    assert!(store.read(C, "a", size - 64 * KIB, BLOCK)? == block);
    store.commit(C, txn().remove("a"))?;
    rig.assert_empty(&mut store);
    assert!(store.free_extents()?.count() <= 1 + store.metadata_extents().len());
    Ok(())
}

#[test]
fn churn_at_nine_tenths_full_keeps_writes_in_few_pieces() -> Result {
    let mut store = AnyRig::with(16 * MIB, KvLog, BLOCK).start(&[]);
    let (mut rng, data) = (fastrand::Rng::with_seed(1), noise(1, 128 * KIB));
    let objects = store.statfs()?.total * 9 / 10 / (66 * KIB);
    let (mut pieces, mut blocks) = (0, 0);
    for round in 0..10 * objects {
        let name = if round < objects { round } else { rng.u64(..objects) }.to_string();
        let len = rng.usize(1..=32) * 4096;
        store
            .commit(C, txn().touch(&name).truncate(&name, 0).write(&name, 0, data.slice(..len)))?;
        store.drain()?;
        if round >= 9 * objects {
            pieces += store.placements(C, &name, 0..u64::MAX, usize::MAX)?.len();
            blocks += len / 4096;
        }
    }
    assert!(pieces * 4 < blocks, "{blocks} blocks went to {pieces} places");
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_value_with_a_partial_last_block_lies_in_one_piece_although_a_hole_fits_that_block() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit(C, txn().write("holed", 0, noise(1, 3 * BLOCK)))?;
    store.commit(C, txn().zero("holed", BLOCK, BLOCK))?;
    store.drain()?;
    store.commit(C, txn().write("a", 0, noise(2, 100_000)))?;
    let placements = store.placements(C, "a", 0..u64::MAX, usize::MAX)?;
    assert_eq!(placements.iter().map(|it| it.physical.len()).sum::<usize>(), 1);
    Ok(())
}

#[rstest]
fn a_device_of_odd_size_fills_expands_and_fills_again(
    #[values(BLOCK, 64 * KIB)] unit: u64,
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let rig = Rig::with(MIB + 3 * BLOCK, commit, unit);
    fill(&mut rig.start(&[]), "first")?;
    // By one block, to the end of a freelist segment, just past it, and far past it.
    for size in [MIB + 4 * BLOCK, 8 * MIB, 8 * MIB + unit, 9 * MIB + 5 * BLOCK] {
        rig.device.grow(size);
        let mut store = rig.mount(&[]);
        assert_eq!(store.statfs()?.free, 0);
        let before = store.label().size;
        assert_eq!(store.expand()?, size / unit * unit - before);
        assert_eq!(store.expand()?, 0);
        assert_eq!(store.statfs()?.free, size / unit * unit - before);
        fill(&mut store, &size.to_string())?;
    }
    assert_clean(&mut rig.mount(&[]));
    Ok(())
}

#[test]
fn expanding_onto_a_device_that_grew_while_mounted_leaves_the_store_sound() -> Result {
    let rig = Rig::new(2 * MIB);
    let mut store = rig.start(&[]);
    let total = store.statfs()?.total;
    rig.device.grow(4 * MIB);
    let gained = store.expand()?;
    assert_eq!(store.statfs()?.total, total + gained);
    fill(&mut store, "a")
}

#[rstest]
#[case::off("false", 0)]
#[case::on("true", 1)]
fn freed_space_is_discarded_on_request(#[case] discard: &str, #[case] discards: u64) -> Result {
    let rig = Rig::new(4 * MIB);
    let mut store = rig.start(&[("discard", discard)]);
    store.commit(C, txn().write("a", 0, noise(1, MIB)).clone_range("a", 0, BLOCK, "b", 0))?;
    store.commit(C, txn().remove("a"))?;
    assert_clean(&mut store);
    assert_eq!(rig.device.stats().discards, discards);
    assert_holds(&store, "b", &noise(1, BLOCK));
    Ok(())
}

#[test]
fn a_backlog_of_discards_delays_a_write_and_does_not_fail_it() -> Result {
    let rig = Rig::new(4 * MIB);
    let mut store = rig.start(&[("discard", "true")]);
    store.commit(C, txn().write("a", 0, noise(0, 3 * MIB)))?;
    thread::scope(|scope| {
        let hold = rig.device.hold_discards();
        let writer = scope.spawn(|| {
            (0..24).try_for_each(|nth| {
                store.commit(C, txn().write("a", nth % 12 * 256 * KIB, noise(nth, 256 * KIB)))
            })
        });
        hold.wait();
        eventually("the writer runs short", || {
            counter(&store, "space_waits") > 0 || writer.is_finished()
        });
        assert!(!writer.is_finished());
        hold.release();
        writer.join().unwrap()
    })?;
    let expected: Vec<u8> = (12..24).flat_map(|nth| noise(nth, 256 * KIB)).collect();
    assert_holds(&store, "a", &expected);
    assert_clean(&mut store);
    Ok(())
}
