//! Clones that share their extent map, frozen objects, and differences.

use std::collections::BTreeMap;
use std::ops::Range;
use std::thread;

use bluestore::{Bytes, Difference, ErrorKind, Store, Table, Transaction};
use rstest::rstest;

use crate::rig::*;

const SHARD: u64 = 256 * KIB;

/// An object with one block in each of `shards` shards, `apart` bytes from each other.
fn spread(store: &Store, name: &str, shards: u64, apart: u64) {
    let mut fill = txn();
    (0..shards).for_each(|nth| _ = fill.write(name, nth * apart, noise(nth + 1, BLOCK)));
    store.commit(C, &fill).unwrap();
}

/// The bytes of rows that `change` takes.
fn rows_written(store: &Store, collection: &str, change: &Transaction) -> u64 {
    store.drain().unwrap();
    let before = counter(store, "kv_bytes_written");
    store.commit(collection, change).unwrap();
    store.drain().unwrap();
    counter(store, "kv_bytes_written") - before
}

#[rstest]
fn a_clone_writes_the_same_few_rows_at_any_size(#[values(4, 3000)] shards: u64) -> Result {
    let rig = Rig::new(32 * MIB);
    let mut store = rig.start(&[]);
    spread(&store, "disk", shards, 4 * GIB);
    for name in ["first", "second"] {
        assert!(rows_written(&store, C, txn().clone_object("disk", name)) < 600);
        assert!(rows_written(&store, C, txn().write("disk", 4 * GIB, noise(0, BLOCK))) < 3000);
    }
    let across = txn().create_collection().clone_object_from(C, "disk", "third").clone();
    assert!(rows_written(&store, "other", &across) < 1200);
    assert_eq!(counter(&store, "large_object_steps"), 0);
    assert!(store.read(C, "first", 4 * GIB, BLOCK)? == noise(2, BLOCK));
    assert!(store.read("other", "third", 8 * GIB, BLOCK)? == noise(3, BLOCK));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_read_looks_up_as_many_rows_under_any_number_of_clones() -> Result {
    let store = Rig::new(16 * MIB).start(&[]);
    spread(&store, "0", 100, SHARD);
    let mut lookups = Vec::new();
    for depth in 1..=60 {
        let (old, new) = ((depth - 1).to_string(), depth.to_string());
        store
            .commit(C, txn().clone_object(old, &new).write(&new, depth * SHARD, noise(0, BLOCK)))?;
        settle(&store);
        let count = || counter(&store, "row_cache_hits") + counter(&store, "row_cache_misses");
        let before = count();
        assert!(store.read(C, &new, 0, BLOCK)? == noise(1, BLOCK));
        lookups.push(count() - before);
    }
    assert!(lookups.iter().all(|&count| count == 4), "{lookups:?}");
    Ok(())
}

/// Objects by name, each with its size and the seed of each block that it has.
type Disks = BTreeMap<(&'static str, String), (u64, BTreeMap<u64, u64>)>;

fn assert_disks(store: &Store, disks: &Disks) -> Result {
    for ((collection, name), (size, blocks)) in disks {
        let extents = store.extents(collection, name, 0..u64::MAX, usize::MAX)?.into_iter();
        let found: Vec<_> = extents.flat_map(|run| run.step_by(BLOCK as usize)).collect();
        assert_eq!(
            (store.stat(collection, name)?.size, found),
            (*size, blocks.keys().copied().collect())
        );
        for (&at, &seed) in blocks {
            assert!(
                store.read(collection, name, at, BLOCK)? == noise(seed, BLOCK),
                "{name} at {at}"
            );
        }
    }
    Ok(())
}

fn changed_blocks(store: &Store, [base, object]: [&(&str, String); 2]) -> Result<Vec<u64>> {
    let mut blocks = Vec::new();
    for found in store.diff((base.0, base.1.as_bytes()), (object.0, object.1.as_bytes())) {
        if let Difference::Range(changed) = found? {
            blocks.extend(changed.range.step_by(BLOCK as usize));
        }
    }
    Ok(blocks)
}

#[rstest]
fn deep_trees_in_two_collections_hold_what_a_model_does_and_leak_nothing(
    #[values(1, 2, 3, 4)] seed: u64,
) -> Result {
    let rig = Rig::new(32 * MIB);
    let mut store =
        rig.start(&[("step_size", if seed.is_multiple_of(2) { "512k" } else { "128M" })]);
    store.commit("d", txn().create_collection().set_quota(Some(GIB)))?;
    let (mut rng, mut disks) = (fastrand::Rng::with_seed(seed), Disks::new());
    for round in 1..=500 {
        let mut place = || ([C, "d"][rng.usize(..2)], rng.u8(..4).to_string());
        let (own @ (collection, _), other) = (place(), place());
        let name = &own.1;
        // Near the ends of subtrees of each level.
        let mut offset = || {
            (0..5).map(|level| rng.u64(..5) / 3 * (SHARD << (6 * level))).sum::<u64>()
                + rng.u64(..3) * BLOCK
        };
        let (at, end) = (offset(), offset());
        let (mut change, before) = (txn(), disks.get(&own).cloned());
        let (mut size, mut blocks) = before.clone().unwrap_or_default();
        let mut clear = |range: Range<u64>| blocks.retain(|at, _| !range.contains(at));
        match (rng.u8(..20), disks.get(&other).filter(|_| own != other).cloned()) {
            (0..5, Some(source)) => {
                change.clone_object_from(other.0, &other.1, name);
                (size, blocks) = source;
            }
            (5, Some(source)) if before.is_none() => {
                change.rename_from(other.0, &other.1, name);
                disks.remove(&other);
                (size, blocks) = source;
            }
            (6, Some(source)) if at < end.min(source.0) => {
                let (len, to) = (end.min(source.0) - at, rng.u64(..2) * (at + BLOCK));
                change.clone_range_from(other.0, &other.1, at, len, name, to);
                clear(to..to + len);
                blocks.extend(
                    source.1.range(at..at + len).map(|(from, seed)| (from - at + to, *seed)),
                );
                size = size.max(to + len);
            }
            (7, _) if before.is_some() => {
                let (freed, used) = (store.freed_by_removal(collection, name)?, allocated(&store));
                store.commit(collection, txn().remove(name))?;
                store.drain()?;
                assert_eq!(used - allocated(&store), freed, "round {round}");
                disks.remove(&own);
                continue;
            }
            (8, _) if before.is_some() => {
                change.truncate(name, at);
                clear(at..u64::MAX);
                size = at;
            }
            (9, _) if at < end => {
                change.zero(name, at, end - at);
                clear(at..end);
                size = size.max(end);
            }
            (10 | 11, Some((_, base))) if before.is_some() => {
                let all: std::collections::BTreeSet<_> =
                    blocks.keys().chain(base.keys()).copied().collect();
                let differs =
                    all.into_iter().filter(|at| *at < size && blocks.get(at) != base.get(at));
                assert_eq!(changed_blocks(&store, [&other, &own])?, differs.collect::<Vec<_>>());
            }
            _ => {
                change.write(name, at, noise(round, BLOCK));
                blocks.insert(at, round);
                size = size.max(at + BLOCK);
            }
        }
        drop(store.submit(collection, &change)?);
        disks.insert(own, (size, blocks));
        if round % 25 == 0 {
            assert_disks(&store, &disks)?;
            assert_clean(&mut store);
            let charged = [C, "d"].map(|collection| store.usage(collection).unwrap().allocated);
            assert_eq!(charged[0] + charged[1], allocated(&store));
        }
    }
    for (collection, name) in disks.keys() {
        store.commit(collection, txn().remove(name))?;
    }
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn collections_that_copy_the_same_parts_at_once_keep_their_counts() -> Result {
    let rig = Rig::new(32 * MIB);
    let mut store = rig.start(&[("step_size", "256k")]);
    spread(&store, "golden", 8, 8 * MIB);
    thread::scope(|scope| {
        for tenant in ["w", "x", "y", "z"] {
            let store = &store;
            scope.spawn(move || {
                store.commit(tenant, txn().create_collection()).unwrap();
                for round in 0..10 {
                    store.commit(tenant, txn().clone_object_from(C, "golden", "vm")).unwrap();
                    for nth in 0..8 {
                        let at = nth * 8 * MIB;
                        drop(store.submit(tenant, txn().write("vm", at + round, tenant)).unwrap());
                        let expected = patched(&noise(nth + 1, BLOCK), round, tenant.as_bytes());
                        assert!(store.read(tenant, "vm", at, BLOCK).unwrap() == expected);
                    }
                }
                store.commit(tenant, txn().remove("vm").remove_collection()).unwrap();
            });
        }
    });
    assert_clean(&mut store);
    assert_eq!(allocated(&store), 8 * BLOCK);
    store.commit(C, txn().remove("golden"))?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn a_removal_returns_before_its_space_is_back_and_the_next_mount_frees_that() -> Result {
    let (rig, steps) = (Rig::new(16 * MIB), [("step_size", "256k")]);
    let store = rig.start(&steps);
    spread(&store, "big", 200, SHARD);
    store.drain()?;
    let stalled = rig.stall();
    drop(store.submit(C, txn().remove("big").remove_collection())?);
    assert!(store.collections()?.is_empty() && allocated(&store) >= 198 * BLOCK);
    rig.device.power().cut_after(20);
    drop((stalled, store));
    rig.device.restart_process();

    let mut reader = rig.mount(&[("read_only", "true")]);
    assert!(reader.collections()?.is_empty() && allocated(&reader) > 100 * BLOCK);
    assert_clean(&mut reader);
    drop(reader);
    let mut store = rig.mount(&steps);
    eventually("the space is back", || allocated(&store) == 0);
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn a_snapshot_keeps_a_map_whose_last_user_goes_in_another_collection() -> Result {
    let mut store = store();
    spread(&store, "disk", 3, 16 * MIB);
    store.commit(
        C,
        txn().clone_object("disk", "gone").write("disk", 0, noise(1, BLOCK)).remove("gone"),
    )?;
    store.commit("other", txn().create_collection().clone_object_from(C, "disk", "disk"))?;
    let snapshot = store.snapshot(C)?;
    store.commit(C, txn().remove("disk"))?;
    store.commit("other", txn().write("disk", 16 * MIB, "own").remove("disk"))?;
    store.drain()?;
    store.commit("other", txn().write("reuser", 0, noise(9, MIB)))?;
    for nth in 0..3 {
        assert!(snapshot.read("disk", nth * 16 * MIB, BLOCK)? == noise(nth + 1, BLOCK));
    }
    drop(snapshot);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
#[case::a_count_too_low(b'R', None, "wrong_map_counts")]
#[case::a_damaged_count(b'R', Some(&b"?"[..]), "wrong_map_counts")]
#[case::a_lost_account(b'P', None, "wrong_statistics")]
#[case::a_damaged_family(b'F', Some(&b"?"[..]), "wrong_statistics")]
#[case::a_collections_usage(b'T', None, "wrong_statistics")]
fn a_repair_restores_what_clones_share(
    #[case] prefix: u8,
    #[case] value: Option<&[u8]>,
    #[case] kind: &str,
) -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(&[]);
    spread(&store, "disk", 3, 16 * MIB);
    store.commit(C, txn().clone_object("disk", "copy").write("disk", BLOCK, "own"))?;
    store.unmount()?;
    // The last row of counts is that of the root's children, and the first of statistics a collection's.
    let rows = rig.rows(prefix);
    rig.plant(prefix, &rows[if prefix == b'R' { rows.len() - 1 } else { 0 }].0, value);

    let mut store = rig.mount(&[]);
    let report = store.repair(bluestore::Depth::Deep)?;
    assert_eq!(report.findings.iter().map(|it| it.problem.kind()).collect::<Vec<_>>(), [kind]);
    assert_clean(&mut store);
    store.commit(C, txn().remove("disk"))?;
    assert!(store.read(C, "copy", 32 * MIB, BLOCK)? == noise(3, BLOCK));
    store.commit(C, txn().remove("copy"))?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn a_lost_node_is_an_error_and_no_hole_and_its_objects_can_be_removed() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(&[]);
    spread(&store, "disk", 3, SHARD);
    store.commit(C, txn().clone_object("disk", "copy").write("disk", BLOCK, "own"))?;
    store.unmount()?;
    rig.plant(b'N', &rig.rows(b'N')[0].0, None);

    let mut store = rig.mount(&[]);
    fails!(store.read(C, "disk", SHARD, 1), ErrorKind::Damaged(_));
    assert!(!store.repair(bluestore::Depth::Metadata)?.is_clean());
    store.commit(C, txn().remove("disk"))?;
    assert!(store.repair(bluestore::Depth::Deep)?.is_clean());
    assert!(store.read(C, "copy", SHARD, BLOCK)? == noise(2, BLOCK));
    store.commit(C, txn().remove("copy"))?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[rstest]
#[case::write(txn().write("ice", 0, "x").clone())]
#[case::zero(txn().zero("ice", 0, 1).clone())]
#[case::truncate(txn().truncate("ice", 0).clone())]
#[case::attribute(txn().attr_set("ice", "k", "v").clone())]
#[case::omap(txn().omap_clear("ice").clone())]
#[case::clone_over_it(txn().clone_object("water", "ice").clone())]
#[case::clone_into_it(txn().clone_range("water", 0, 1, "ice", 0).clone())]
#[case::make_way(txn().vacate("ice").clone())]
fn nothing_changes_a_frozen_object_until_it_is_thawed(#[case] change: Transaction) -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(&[]);
    store.commit(C, txn().write("ice", 0, "solid").write("water", 0, "wet").freeze("ice"))?;
    let before = store.stat(C, "ice")?;
    store.unmount()?;

    let store = rig.mount(&[]);
    store.commit(
        C,
        txn().touch("ice").freeze("ice").clone_object("ice", "copy").write("copy", 0, "S"),
    )?;
    assert_eq!(fails!(store.commit(C, &change), ErrorKind::Frozen).object(), Some(&b"ice"[..]));
    fails!(store.upload(C, "ice")?.finish(), ErrorKind::Frozen);
    assert!(store.stat(C, "ice")? == before && before.frozen.is_some());
    assert_holds(&store, "ice", b"solid");
    store.commit(C, txn().thaw("ice").freeze("ice"))?;
    assert_ne!(store.stat(C, "ice")?.frozen, before.frozen);
    store.commit(C, txn().thaw("ice"))?;
    Ok(store.commit(C, &change)?)
}

#[rstest]
fn objects_that_are_not_related_differ_only_where_their_bytes_do(
    #[values("none", "lz4")] compression: &str,
) -> Result {
    let store = Rig::new(16 * MIB).start(&[]);
    let mut fill = txn();
    fill.write("a", 0, text(0, MIB)).attr_set("a", "same", "1").attr_set("a", "gone", "1");
    fill.omap_set("a", "key", "old").set_compression(Some(compression.parse()?));
    fill.write("b", 0, patched(&text(0, MIB), 9000, b"!"))
        .zero("b", SHARD, BLOCK)
        .truncate("b", MIB - BLOCK);
    store.commit(
        C,
        fill.attr_set("b", "same", "1").omap_set("b", "key", "new").omap_set_header("b", "h"),
    )?;

    let found = store.diff((C, b"a"), (C, b"b")).collect::<Result<Vec<_>, _>>()?;
    let [Difference::Size(size), Difference::Range(data), Difference::Range(hole), rest @ ..] =
        &found[..]
    else {
        panic!("{found:?}");
    };
    assert_eq!((*size, &data.range, data.is_hole), (MIB - BLOCK, &(2 * BLOCK..3 * BLOCK), false));
    assert_eq!((&hole.range, hole.is_hole), (&(SHARD..SHARD + BLOCK), true));
    let expected = [
        Difference::Entry(Table::Attributes, b"gone".into(), None),
        Difference::Entry(Table::Omap, b"key".into(), Some("new".into())),
        Difference::OmapHeader(Some(Bytes::from("h"))),
    ];
    assert_eq!(rest, expected);
    fails!(store.diff((C, b"a"), (C, b"missing")).next().unwrap(), ErrorKind::NoSuchObject);
    Ok(())
}

#[test]
fn a_diff_of_relatives_reads_only_the_map_around_the_change() -> Result {
    let rig = Rig::new(32 * MIB);
    let store = rig.start(&[]);
    spread(&store, "disk", 3000, 32 * MIB);
    store.commit(C, txn().clone_object("disk", "old").write("disk", 64 * GIB, "changed"))?;
    store.unmount()?;

    let store = rig.mount(&[]);
    let reads = rig.device.stats().reads;
    assert_eq!(changed_blocks(&store, [&(C, "old".into()), &(C, "disk".into())])?, [64 * GIB]);
    // Of 3,000 shards: the onodes, the nodes on one path, and at most one node's children.
    assert!(counter(&store, "row_cache_misses") <= 8 + 64);
    assert_eq!(rig.device.stats().reads, reads);
    Ok(())
}

#[test]
fn a_transaction_that_is_used_again_freezes_with_another_id() -> Result {
    let rig = Rig::new(8 * MIB);
    let store = rig.start(&[]);
    let renew = txn().touch("base").remove("base").touch("base").freeze("base").clone();
    let id = || store.commit(C, &renew).and_then(|()| store.stat(C, "base")).map(|it| it.frozen);
    assert_ne!(id()?, id()?);
    Ok(())
}

#[test]
fn a_quota_refuses_long_operations_once_and_lets_a_cut_pass() -> Result {
    let rig = Rig::new(32 * MIB);
    let mut store = rig.start(&[("step_size", "512k")]);
    spread(&store, "disk", 20, SHARD);
    store.commit(C, txn().clone_object("disk", "old").set_quota(Some(1)))?;
    store.commit("other", txn().create_collection().write("big", 0, noise(1, 4 * MIB)))?;

    let growth = txn().truncate("disk", 100).write("new", 0, noise(2, MIB)).clone();
    fails!(store.commit(C, &growth), ErrorKind::OverQuota { .. });
    let clone = txn().clone_range_from("other", "big", 0, 4 * MIB, "new", 0).clone();
    fails!(store.commit(C, &clone), ErrorKind::OverQuota { .. });
    store.commit(C, txn().truncate("disk", SHARD + 100))?;
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_cut_gets_past_damaged_counts_of_users() -> Result {
    let rig = Rig::new(32 * MIB);
    let store = rig.start(&[]);
    spread(&store, "disk", 200, SHARD);
    store.commit(C, txn().clone_object("disk", "old").write("disk", 0, noise(0, BLOCK)))?;
    store.unmount()?;
    rig.rows(b'R').iter().for_each(|(key, _)| rig.plant(b'R', key, Some(b"damaged")));

    let mut store = rig.mount(&[("step_size", "512k")]);
    store.commit(C, txn().truncate("disk", 0))?;
    store.repair(bluestore::Depth::Deep)?;
    assert!(store.read(C, "old", 199 * SHARD, BLOCK)? == noise(200, BLOCK));
    assert_clean(&mut store);
    Ok(())
}
