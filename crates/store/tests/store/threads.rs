//! Readers beside writers, and writers beside each other.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::{Query, Store, Transaction};
use rstest::rstest;

use crate::rig::*;

const SIZE: u64 = 320 * KIB;

/// Makes the object all `version`, in several operations that each leave it mixed.
fn next_version(version: u8, rng: &mut fastrand::Rng) -> Transaction {
    let (mut work, bytes) = (txn(), |len: u64| vec![version; len as usize]);
    match rng.u8(..4) {
        0 => _ = work.clone_object("a", "snapshot"),
        1 => _ = work.touch("snapshot").remove("snapshot").remove("a"),
        _ => {}
    }
    let mut cuts = [0, rng.u64(..SIZE), rng.u64(..SIZE), rng.u64(..SIZE), SIZE];
    cuts.sort_unstable();
    for piece in cuts.windows(2) {
        work.write("a", piece[0], bytes(piece[1] - piece[0]));
    }
    work.omap_clear("a").omap_set("a", [version, 0], "").omap_set("a", [version, 1], "");
    work
}

/// One collection, and what its writer and its readers know of each other.
struct Stream<'a> {
    store: &'a Store,
    collection: &'a str,
    reads: AtomicU64,
}

impl Stream<'_> {
    fn write_versions(&self, seed: u64) {
        let (Self { store, collection, reads }, mut rng) = (self, fastrand::Rng::with_seed(seed));
        for version in 1..=100 {
            drop(store.submit(collection, &next_version(version, &mut rng)).unwrap());
            if version % 2 == 0 {
                // So that the next version meets readers on the device, and not only in memory.
                store.drain().unwrap();
                store.commit(collection, &txn()).unwrap();
                let before = reads.load(Ordering::Relaxed);
                eventually("the readers go on", || reads.load(Ordering::Relaxed) > before + 2);
            }
        }
    }

    /// Checks that each call sees one whole version, and never an older one than the last did.
    fn read_versions(&self, asynchronous: bool, stop: &AtomicBool) {
        let Self { store, collection, reads } = self;
        let (mut last, mut rng) = (0, fastrand::Rng::with_seed(asynchronous.into()));
        while !stop.load(Ordering::Relaxed) {
            // Short reads fill the cache, and long ones do not.
            let len = if rng.bool() { SIZE } else { 100 * KIB };
            let offset = rng.u64(..=SIZE - len);
            let data = match asynchronous {
                true => store.read_async(collection, "a", offset, len).wait(),
                false => store.read(collection, "a", offset, len),
            };
            let data = data.unwrap();
            assert!(data == vec![data[0]; len as usize], "a read saw part of a transaction");
            let keys = store.omap_list(collection, "a", &Query::all()).unwrap().items;
            let version = keys[0].0[0];
            assert!(keys.iter().map(|entry| &entry.0).eq(&[[version, 0], [version, 1]]));
            assert!(last <= data[0] && data[0] <= version, "{last}, {}, {version}", data[0]);
            last = version;
            reads.fetch_add(1, Ordering::Relaxed);
            thread::yield_now();
        }
    }
}

#[rstest]
#[case::uncached(NO_CACHE)]
#[case::in_place(&[("cache_size", "0"), ("prefer_deferred_size", "1M"), ("max_delay_ms", "0")])]
#[case::cached(&[("prefer_deferred_size", "64k"), ("max_delay_ms", "0"), ("discard", "on")])]
#[case::compressed(&[("cache_size", "1M"), ("compression", "lz4"), ("sync_submit", "on")])]
fn readers_see_whole_transactions_and_no_false_checksum_error(
    #[case] settings: Settings<'_>,
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    // So small that each collection soon gets the space that the other has freed.
    let mut store = AnyRig::with(3 * MIB, commit, BLOCK).mount(settings);
    let (collections, stop) = (["c", "d"], AtomicBool::new(false));
    for collection in collections {
        store.commit(collection, txn().create_collection().touch("a"))?;
        store.commit(collection, &next_version(0, &mut fastrand::Rng::with_seed(0)))?;
    }
    let streams =
        collections.map(|collection| Stream { store: &store, collection, reads: 0.into() });
    thread::scope(|scope| {
        let writers = [0, 1].map(|nth| {
            let (stream, stop) = (&streams[nth], &stop);
            scope.spawn(move || stream.read_versions(false, stop));
            scope.spawn(move || stream.read_versions(true, stop));
            scope.spawn(move || stream.write_versions(nth as u64))
        });
        let outcomes = writers.map(|writer| writer.join());
        stop.store(true, Ordering::Relaxed);
        assert!(outcomes.iter().all(|outcome| outcome.is_ok()));
    });
    assert!(counter(&store, "write_in_place") > 0 && counter(&store, "data_cache_misses") > 0);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn clones_parted_by_a_split_let_go_of_their_space_side_by_side() -> Result {
    let rig = AnyRig::new(8 * MIB);
    let (mut store, data) = (rig.start(NO_CACHE), noise(1, 64 * BLOCK));
    store.commit(C, txn().write("a", 0, data.clone()).clone_object("a", "b"))?;
    store.split_collection(C, "d", |name| name == b"b")?;
    thread::scope(|scope| {
        for (collection, name) in [(C, "a"), ("d", "b")] {
            let (store, data) = (&store, &data);
            scope.spawn(move || {
                for size in (0..64).rev().map(|blocks| blocks * BLOCK) {
                    drop(store.submit(collection, txn().truncate(name, size)).unwrap());
                    let left = store.read(collection, name, 0, u64::MAX).unwrap();
                    assert!(left == data[..size as usize]);
                }
                store.commit(collection, txn().remove(name)).unwrap();
            });
        }
    });
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn a_collection_that_is_being_renamed_is_listed_under_one_name() -> Result {
    let store = AnyRig::new(2 * MIB).start(&[]);
    thread::scope(|scope| {
        let renamer = scope.spawn(|| {
            let renames = [(C, "z"), ("z", "a"), ("a", C)].into_iter().cycle();
            renames.take(150).try_for_each(|(from, to)| store.merge_collection(from, to))
        });
        while !renamer.is_finished() {
            assert_eq!(store.collections()?.len(), 1);
        }
        Ok(renamer.join().unwrap()?)
    })
}

#[rstest]
fn a_writer_that_waits_for_the_device_holds_up_no_other_collection(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let rig = Rig::with(16 * MIB, commit, BLOCK);
    let store = rig.start(&[("cache_data", "false")]);
    store.commit(C, txn().write("a", 0, noise(1, BLOCK)))?;
    store.commit("other", txn().create_collection().write("b", 0, noise(2, BLOCK)))?;
    settle(&store);
    let address = address_of(&store, "a", 0);
    let old_block = rig.device.hold_reads(move |bytes| bytes.contains(&address));
    thread::scope(|scope| {
        // It has taken an id and space by the time that it reads.
        let mut slow = txn();
        slow.write("new", 0, noise(3, BLOCK)).write("a", 5, "patch");
        let store = &store;
        let slow = scope.spawn(move || store.commit(C, &slow));
        old_block.wait();
        store.commit("other", txn().write("b", 5, "patch").write("c", 0, noise(4, MIB)))?;
        store.commit("other", txn().clone_object("c", "d").remove("b"))?;
        store.drain()?;
        assert!(!slow.is_finished());
        old_block.release();
        Ok(slow.join().unwrap()?)
    })
}
