//! The caches spare reads, and stay within their budget.

use bluestore::Store;
use rstest::rstest;

use crate::rig::*;

fn cached_bytes(store: &Store) -> [u64; 2] {
    let gauges = store.metrics().gauges;
    [gauges["row_cache_bytes"], gauges["data_cache_bytes"]]
}

#[rstest]
#[case::cached(&[], 1)]
#[case::no_cache(NO_CACHE, 3)]
#[case::metadata_only(&[("cache_data", "false")], 3)]
fn a_second_read_comes_from_the_cache(
    #[case] settings: Settings<'_>,
    #[case] reads: u64,
) -> Result {
    let rig = Rig::new(16 * MIB);
    rig.start(&[]).commit(C, txn().write("a", 0, noise(1, 9000)))?;
    let store = rig.mount(settings);
    let before = rig.device.stats().reads;
    (0..3).for_each(|_| assert_holds(&store, "a", &noise(1, 9000)));
    assert_eq!(rig.device.stats().reads - before, reads);
    Ok(())
}

#[test]
fn a_cached_read_gives_what_is_in_memory_and_never_asks_the_device() -> Result {
    let (rig, data) = (Rig::new(16 * MIB), noise(1, 4 * MIB));
    rig.start(&[]).commit(C, txn().write("a", 0, data.clone()))?;
    let store = rig.mount(&[]);
    let cached = |offset| store.read_cached(C, "a", offset, 9000);
    let (reads, misses) =
        (|| rig.device.stats().reads, || store.metrics().counters["data_cache_misses"]);
    let before = (reads(), misses());
    assert_eq!(cached(5), None, "without its onode");
    store.read(C, "a", 5, 9000)?;
    assert_eq!(cached(5).unwrap(), data[5..9005]);
    assert_eq!(cached(8192), None, "without some of its blocks");
    assert_eq!(cached(3 * MIB), None, "without its shard, which is no hole");
    assert_eq!(store.read_cached(C, "gone", 0, 1), None);
    assert_eq!((reads(), misses()), (before.0 + 1, before.1 + 3));

    // A mount's first change waits for a flush.
    store.commit(C, txn().touch("b"))?;
    let _stall = rig.stall();
    drop(store.submit(C, txn().write("a", 6, "new"))?);
    assert_eq!(cached(5).unwrap(), patched(&data[5..9005], 1, b"new"));
    Ok(())
}

#[rstest]
fn the_caches_are_trimmed_to_their_budget(#[values(0, 2 * MIB)] budget: u64) -> Result {
    let (rig, mut fill) = (Rig::new(32 * MIB), txn());
    (0..5000).for_each(|nth| _ = fill.write(nth.to_string(), 0, noise(nth, BLOCK)));
    rig.start(&[]).commit(C, &fill)?;
    let store = rig.mount(&[("cache_size", &budget.to_string())]);
    for nth in 0..5000 {
        assert_holds(&store, &nth.to_string(), &noise(nth, BLOCK));
    }
    let [rows, blocks] = cached_bytes(&store);
    assert!(rows + blocks <= budget * 3 / 2, "{rows} + {blocks}");
    assert!(rows >= budget / 8 && blocks >= budget / 4, "{rows} and {blocks}");
    eventually("the caches fit", || cached_bytes(&store).iter().sum::<u64>() <= budget);
    Ok(())
}

#[test]
fn rocksdb_counts_against_the_budget() -> Result {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, 64 * MIB, &Default::default())?;
    let mut fill = txn();
    fill.write("a", 0, noise(1, 32 * MIB));
    (0..256).for_each(|key| _ = fill.omap_set("a", key.to_string(), noise(1, 16 * KIB)));
    with_collection(Store::mount(&folder, &options(&[]))?).commit(C, &fill)?;
    let store = Store::mount(&folder, &options(&[("cache_size", "16M")]))?;
    assert_eq!(omap_keys(&store, "a").len(), 256);
    for offset in (0..32 * MIB).step_by(128 << 10) {
        store.read(C, "a", offset, 128 * KIB)?;
    }
    eventually("all caches fit together", || {
        let gauges = store.metrics().gauges;
        let (kv, blocks) = (gauges["kv_memory_bytes"], gauges["data_cache_bytes"]);
        assert!(kv > 0 && blocks > 0, "{gauges:?}");
        kv + blocks + gauges["row_cache_bytes"] <= 16 * MIB
    });
    Ok(())
}

#[test]
fn partial_overwrites_read_ahead_only_if_the_cache_has_room() -> Result {
    for (settings, reads, bytes) in [(&[][..], 1, 128 * KIB), (NO_CACHE, 8, 8 * BLOCK)] {
        let rig = Rig::new(4 * MIB);
        rig.start(&[]).commit(C, txn().write("a", 0, noise(1, MIB)))?;
        let store = rig.mount(settings);
        let before = rig.device.stats();
        for block in 0..8 {
            store.commit(C, txn().write("a", block * BLOCK + 1, "x"))?;
        }
        let after = rig.device.stats();
        assert_eq!(
            (after.reads - before.reads, after.bytes_read - before.bytes_read),
            (reads, bytes)
        );
    }
    Ok(())
}

#[rstest]
#[case::direct(8 * KIB, BLOCK)]
#[case::deferred(8 * KIB + 1, 10)]
fn a_long_read_is_kept_once_it_is_repeated_and_until_it_changes(
    #[case] offset: u64,
    #[case] len: u64,
) -> Result {
    let (rig, data) = (Rig::new(16 * MIB), noise(1, MIB));
    rig.start(&[]).commit(C, txn().write("a", 0, data.clone()))?;
    let store = rig.mount(&[]);
    let before = rig.device.stats().bytes_read;
    assert_holds(&store, "a", &data);
    assert_eq!(cached_bytes(&store)[1], 0);
    (0..3).for_each(|_| assert_holds(&store, "a", &data));
    assert_eq!(store.read(C, "a", 300_000, 400_000)?, data[300_000..700_000]);
    assert_eq!(store.read(C, "a", 5, 5)?, data[5..10]);
    assert_eq!(rig.device.stats().bytes_read - before, 2 * MIB);

    store.commit(C, txn().write("a", offset, noise(2, len)))?;
    settle(&store);
    assert_holds(&store, "a", &patched(&data, offset, &noise(2, len)));
    // The new object gets the space that the old one is cached under.
    store.commit(C, txn().remove("a"))?;
    settle(&store);
    store.commit(C, txn().write("b", 0, noise(3, 12 * MIB)))?;
    settle(&store);
    assert_holds(&store, "b", &noise(3, 12 * MIB));
    Ok(())
}
