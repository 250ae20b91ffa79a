//! The mover.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use bluestore::DefragEffort::{self, Thorough, Worthwhile};
use bluestore::{BackgroundDefrag, Bytes, CommitMode, Compression, ConcernKind, Defragged, Store};
use rstest::rstest;

use crate::rig::*;

const SHARD: u64 = 256 * KIB;

fn defrag(store: &Store, effort: DefragEffort) -> Result<Defragged> {
    let mut done = Defragged::default();
    while !done.is_done {
        done += store.defrag_step(effort)?;
    }
    store.drain()?;
    Ok(done)
}

/// Writes `data` to "disk" a unit at a time, in a random order.
fn scatter(store: &Store, data: &Bytes, unit: u64) -> Result {
    let mut offsets: Vec<_> = (0..data.len()).step_by(unit as usize).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut offsets);
    for some in offsets.chunks(32) {
        let mut change = txn();
        some.iter().for_each(|&at| {
            _ = change.write("disk", at as u64, data.slice(at..at + unit as usize))
        });
        store.commit(C, &change)?;
    }
    Ok(store.drain()?)
}

fn extents(store: &Store, name: &str) -> Result<u64> {
    let all = store.placements(C, name, 0..u64::MAX, usize::MAX)?;
    let runs: Vec<_> = all.into_iter().flat_map(|it| it.physical).collect();
    Ok(runs.chunk_by(|a, b| a.end == b.start).count() as u64)
}

#[rstest]
fn an_aged_disk_in_a_nearly_full_store_gets_long_extents_back(
    #[values(BLOCK, 4 * BLOCK)] unit: u64,
) -> Result {
    let rig = Rig::with(40 * MIB, CommitMode::KvLog, unit);
    let (mut store, data) = (rig.start(&[]), noise(1, 32 * MIB));
    store.commit(C, txn().write("disk", 0, data.clone()))?;
    scatter(&store, &data, unit)?;
    store.commit(C, txn().freeze("disk").set_quota(Some(1)))?;
    let (stat, used) = (store.stat(C, "disk")?, allocated(&store));
    assert!(extents(&store, "disk")? > 1000);

    let done = defrag(&store, Worthwhile)?;
    assert!(done.examined == 32 * MIB && done.moved < 3 * 32 * MIB, "{done:?}");
    defrag(&store, Thorough)?;
    assert!(extents(&store, "disk")? <= 32 * MIB / SHARD, "{}", extents(&store, "disk")?);
    assert_eq!((store.stat(C, "disk")?, allocated(&store)), (stat, used));
    assert_eq!(defrag(&store, Thorough)?.moved, 0);
    assert_holds(&store, "disk", &data);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
#[case::by_default(&[])]
#[case::when_freed_space_comes_back_late(LAZY)]
fn so_it_does_with_rocksdb_between_its_blocks(#[case] settings: Settings<'_>) -> Result {
    let rig = WholeRig::new(64 * MIB, None, CommitMode::Journal);
    let mut store = rig.try_mount(settings)?;
    let data = noise(1, (store.statfs()?.free / MIB - 12) * MIB);
    store.commit(C, txn().write("disk", 0, data.clone()))?;
    (0..2).try_for_each(|_| scatter(&store, &data, BLOCK))?;
    assert_eq!(defrag(&store, Thorough)?.left_for_space, 0);
    assert!(extents(&store, "disk")? <= data.len() as u64 / SHARD);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn objects_of_every_shape_are_gathered_until_free_space_is_in_long_runs(
    #[values(BLOCK, 2 * BLOCK, 4 * BLOCK, 8 * BLOCK)] unit: u64,
) -> Result {
    let rig = Rig::with(24 * MIB, CommitMode::KvLog, unit);
    let (mut store, mut rng) = (rig.start(&[]), fastrand::Rng::with_seed(unit));
    store.commit(C, txn().set_compression(Some(Compression::Lz4)))?;
    let mut count = 0;
    while store.statfs()?.free > MIB {
        let (name, mut change) = (count.to_string(), txn());
        let data = if rng.u8(..4) == 0 { noise(count, 64 * KIB) } else { text(count, 64 * KIB) };
        change.write(&name, 0, data).write(format!("filler {count}"), 0, noise(0, 64 * KIB));
        change.zero(&name, rng.u64(..14) * BLOCK, rng.u64(..3) * BLOCK);
        drop(store.submit(C, change.truncate(&name, rng.u64(13..17) * BLOCK - rng.u64(..2)))?);
        count += 1;
    }
    (0..count)
        .try_for_each(|nth| store.submit(C, txn().remove(format!("filler {nth}"))).map(drop))?;
    store.drain()?;
    let contents = |store: &Store| {
        Vec::from_iter((0..count).map(|nth| store.read(C, nth.to_string(), 0, MIB).unwrap()))
    };
    let is_fragmented = |store: &Store| {
        store.health().concerns.iter().any(|it| it.kind == ConcernKind::Fragmentation)
    };
    let before = contents(&store);
    assert!(is_fragmented(&store));
    defrag(&store, Worthwhile)?;
    assert!(!is_fragmented(&store) && contents(&store) == before);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_fence_that_is_left_standing_keeps_no_space_from_a_writer() -> Result {
    let rig = Rig::with(16 * MIB, CommitMode::KvLog, BLOCK);
    let (mut store, data) = (rig.start(&[]), noise(1, 12 * MIB));
    store.commit(C, txn().write("disk", 0, data.clone()))?;
    scatter(&store, &data, BLOCK)?;
    // A step that examines nothing is clearing.
    while store.defrag_step(Thorough)?.examined > 0 {}
    store.drain()?;
    store.commit(C, txn().write("rest", 0, noise(2, store.statfs()?.free)))?;
    assert!(defrag(&store, Thorough)?.left_for_space > 0);
    assert_holds(&store, "disk", &data);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_log_ends_as_small_as_if_it_were_written_whole_and_follows_its_collection() -> Result {
    let rig = Rig::new(16 * MIB);
    let (mut store, log) = (rig.start(&[]), text(1, MIB + 100));
    store
        .commit(C, txn().set_compression(Some(Compression::Lz4)).write("whole", 0, log.clone()))?;
    let whole = allocated(&store);
    for (nth, piece) in (0..).zip(log.chunks(BLOCK as usize)) {
        drop(store.submit(C, txn().write("log", nth * BLOCK, piece.to_vec()))?);
    }
    store.commit(C, txn().write("noise", 0, noise(1, SHARD)))?;
    assert!(allocated(&store) > MIB + SHARD);
    defrag(&store, Worthwhile)?;
    assert_eq!(allocated(&store), 2 * whole + SHARD);

    for (compression, moved) in [(Compression::Zstd, 2 * MIB), (Compression::None, 0)] {
        store.commit(C, txn().set_compression(Some(compression)))?;
        assert_eq!(defrag(&store, Worthwhile)?.moved, moved);
        assert_eq!(defrag(&store, Thorough)?.moved, 0);
    }
    assert_holds(&store, "log", &log);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn shared_data_stays_and_moves_once_its_clones_and_readers_are_gone() -> Result {
    let rig = Rig::new(16 * MIB);
    let (mut store, data) = (rig.start(&[]), noise(1, 2 * MIB));
    scatter(&store, &data, BLOCK)?;
    store.commit(C, txn().clone_object("disk", "old").write("disk", 0, noise(2, BLOCK)))?;
    assert_eq!((defrag(&store, Thorough)?.moved, allocated(&store)), (0, 2 * MIB + BLOCK));

    store.commit(C, txn().remove("old"))?;
    store.drain()?;
    let reader = store.snapshot(C)?;
    let done = defrag(&store, Thorough)?;
    assert_eq!((done.moved, done.left_in_use), (0, 2 * MIB));
    drop(reader);
    assert_eq!((defrag(&store, Thorough)?.moved, allocated(&store)), (2 * MIB, 2 * MIB));
    assert_holds(&store, "disk", &patched(&data, 0, &noise(2, BLOCK)));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn damaged_data_stays_damaged_and_the_rest_moves() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(NO_CACHE);
    scatter(&store, &noise(1, MIB), BLOCK)?;
    settle(&store);
    rig.device.poke(address_of(&store, "disk", 5), b"rot")?;
    let done = defrag(&store, Thorough)?;
    assert_eq!((done.moved, done.left_damaged), (MIB - SHARD, SHARD));
    fails!(store.read(C, "disk", 0, 1), bluestore::ErrorKind::Checksum { .. });
    Ok(())
}

#[test]
fn no_write_is_lost_beside_the_mover() -> Result {
    let rig = Rig::new(16 * MIB);
    let (mut store, mut data) = (rig.start(&[]), noise(1, MIB).to_vec());
    store.commit(C, txn().write("disk", 0, data.clone()))?;
    let (rng, is_done) = (&mut fastrand::Rng::with_seed(1), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::SeqCst) {
                store.defrag_step(Thorough).unwrap();
            }
        });
        let is_enough = |nth| nth >= 1000 && counter(&store, "moved_bytes") > 0;
        let written = (0..1_000_000).take_while(|&nth| !is_enough(nth)).try_for_each(|nth| {
            let (at, len) = (rng.u64(..250) * BLOCK, [100, BLOCK][nth as usize % 2]);
            data[at as usize..][..len as usize].copy_from_slice(&noise(nth, len));
            store.commit(C, txn().write("disk", at, noise(nth, len)))
        });
        is_done.store(true, Ordering::SeqCst);
        written
    })?;
    assert!(counter(&store, "moved_bytes") > 0);
    assert_holds(&store, "disk", &data);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn it_runs_by_itself() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = Arc::new(rig.start(&[]));
    scatter(&store, &noise(1, MIB), BLOCK)?;
    let (same, deadline) = (store.clone(), Instant::now() + Duration::from_secs(60));
    let pause = Duration::from_millis(1);
    let _mover = BackgroundDefrag::start(move || Ok(same.clone()), BackgroundDefrag::RATE, pause)?;
    while extents(&store, "disk")? > MIB / SHARD {
        assert!(Instant::now() < deadline);
        thread::sleep(pause);
    }
    Ok(())
}
