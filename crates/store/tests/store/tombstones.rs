//! Removals that would slow RocksDB down, judged by what the store asks of it.

use bluestore::kvstore::KvStore;
use bluestore::{Query, Store};

use crate::rig::*;
use crate::watched::{Watched, watched_store};

#[test]
fn a_million_cleared_keys_are_one_tombstone_that_no_neighbour_crosses() -> Result {
    let (mut store, kv) = watched_store(&[])?;
    let mut objects = txn();
    for name in ["before", "big", "after"] {
        objects.touch(name).omap_set(name, "k", "v");
    }
    store.commit(C, &objects)?;
    for first in (0..1_000_000u32).step_by(10_000) {
        let mut keys = txn();
        (first..first + 10_000).for_each(|key| _ = keys.omap_set("big", key.to_be_bytes(), ""));
        drop(store.submit(C, &keys)?);
    }
    store.drain()?;
    store.commit(C, txn().omap_clear("big"))?;
    store.drain()?;
    let seen = std::mem::take(&mut *kv.seen.lock());
    assert_eq!((seen.range_removals, seen.removals), (1, 0));
    assert!(seen.rows_read < 2000, "{} rows were read", seen.rows_read);

    assert_eq!([omap_keys(&store, "before"), omap_keys(&store, "after")], [["k"], ["k"]]);
    let (big_first, big_end) = &seen.scans[0];
    let scans = std::mem::take(&mut kv.seen.lock().scans);
    assert_eq!(scans.len(), 2);
    for (first, end) in scans {
        assert!(end.unwrap() <= *big_first || Some(first) >= *big_end);
    }
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn removing_many_small_omaps_leaves_no_range_tombstone() -> Result {
    let (mut store, kv) = watched_store(&[])?;
    let names = || (0..10_000).map(|nth: u32| nth.to_string());
    for name in names().chain(["kept".into()]) {
        let mut object = txn();
        object.touch(&name).omap_set(&name, "a", "1").omap_set(&name, "b", "2");
        drop(store.submit(C, &object)?);
    }
    store.drain()?;
    for name in names() {
        drop(store.submit(C, txn().remove(name))?);
    }
    assert_clean(&mut store);
    let seen = std::mem::take(&mut *kv.seen.lock());
    assert_eq!((seen.range_removals, seen.removals), (0, 20_000));
    assert_eq!(omap_keys(&store, "kept"), ["a", "b"]);
    Ok(())
}

/// Runs `step` 3,000 times. Even in the last third, RocksDB must skip few keys for each.
fn assert_steady(store: &Store, kv: &Watched, step: impl Fn(u32) -> Result) -> Result {
    let mut skipped = Vec::new();
    for third in 0..3 {
        let before = kv.kv.stats().skipped_keys;
        for n in third * 1000..(third + 1) * 1000 {
            step(n)?;
            if n % 50 == 0 {
                // Changes that are still in flight leave RocksDB nothing to skip.
                store.drain()?;
            }
        }
        skipped.push(kv.kv.stats().skipped_keys - before);
    }
    assert!(skipped[0] > 0 && skipped[2] < 200 * 1000, "{skipped:?}");
    Ok(())
}

#[test]
fn the_head_of_a_queue_in_an_omap_costs_the_same_however_much_has_left_it() -> Result {
    let (store, kv) = watched_store(&[])?;
    assert_steady(&store, &kv, |n| {
        let mut step = txn();
        step.touch("queue").omap_set("queue", n.to_be_bytes(), "");
        if let Some(oldest) = n.checked_sub(200) {
            step.omap_remove("queue", oldest.to_be_bytes());
        }
        drop(store.submit(C, &step)?);
        let head = store.omap_list(C, "queue", &Query::all().limit(1))?;
        assert_eq!(head.items[0].0, n.saturating_sub(199).to_be_bytes());
        Ok(())
    })
}

#[test]
fn a_listing_costs_the_same_however_many_objects_were_removed() -> Result {
    let (store, kv) = watched_store(&[])?;
    store.commit(C, txn().touch("a"))?;
    assert_steady(&store, &kv, |n| {
        let name = format!("b{n:04}");
        drop(store.submit(C, txn().touch(&name))?);
        assert_eq!(store.list(C, &Query::all())?.items, [b"a", name.as_bytes()]);
        drop(store.submit(C, txn().remove(&name))?);
        Ok(())
    })
}
