//! Each kind of damage, planted through the key-value store: found, and mended or named.

use bluestore::kvstore::Row;
use bluestore::{Depth, ErrorKind, Finding, Problem, Record, Store};
use rstest::rstest;

use crate::rig::*;

/// A new store gives out ids from 1: the collection, then these objects, then their share.
const A: u64 = 2;
const B: u64 = 3;
const UNUSED: u64 = 900;

/// An unmounted store with `a`, a plain `b`, and `c`, which is a clone of `a`.
fn populated() -> Rig {
    let (rig, mut fill) = (Rig::new(2 * MIB), txn());
    fill.write("a", 0, noise(1, 9000)).write("b", 0, noise(2, 9000));
    fill.omap_set("a", "k", "v").attr_set("a", "k", "v").clone_object("a", "c");
    rig.start(&[]).commit(C, &fill).unwrap();
    rig
}

fn key(id: u64, rest: &[u8]) -> Vec<u8> {
    [&id.to_be_bytes(), rest].concat()
}

/// Like [`populated`], with `a` and `b` so large that their shards are rows of their own.
fn populated_large() -> Rig {
    let rig = populated();
    rig.mount(&[]).commit(C, txn().truncate("a", MIB).truncate("b", MIB)).unwrap();
    rig
}

fn first_shard(id: u64) -> Vec<u8> {
    key(id, &[0; 8])
}

fn row(rig: &Rig, prefix: u8, key: &[u8]) -> Vec<u8> {
    rig.rows(prefix).into_iter().find(|row| row.0 == key).unwrap().1
}

/// Changes the first row under `prefix`.
fn edit(rig: &Rig, prefix: u8, change: impl FnOnce(&mut Vec<u8>)) {
    // The store's statistics come after those of its collections.
    let mut rows = rig.rows(prefix);
    let (key, mut value): Row = rows.remove(if prefix == b'T' { rows.len() - 1 } else { 0 });
    change(&mut value);
    rig.plant(prefix, &key, Some(&value));
}

fn problems(findings: &[Finding]) -> Vec<String> {
    findings.iter().map(|finding| finding.problem.to_string()).collect()
}

/// The objects that a repair could not mend, with what is wrong.
fn unmended(store: &mut Store) -> Vec<String> {
    let report = store.repair(Depth::Deep).unwrap();
    let left = report.findings.iter().filter(|found| !found.mended && found.object.is_some());
    left.map(ToString::to_string).collect()
}

/// Asserts that a check finds `expected` and changes nothing, and that a repair mends it for good.
#[track_caller]
fn assert_mended(rig: &Rig, expected: &[impl ToString]) {
    let expected: Vec<_> = expected.iter().map(ToString::to_string).collect();
    let mut store = rig.mount(&[]);
    for _ in 0..2 {
        let report = store.fsck(Depth::Metadata).unwrap();
        assert_eq!((problems(&report.findings), report.is_clean()), (expected.to_vec(), false));
        assert!(report.findings.iter().all(|finding| finding.mendable));
    }
    let report = store.repair(Depth::Metadata).unwrap();
    assert_eq!((problems(&report.findings), report.is_clean()), (expected.to_vec(), true));
    assert_clean(&mut store);
    crate::space::fill(&mut store, "rest").unwrap();
    store.unmount().unwrap();

    let mut store = rig.mount(&[]);
    assert_eq!(omap_keys(&store, "a"), ["k"]);
    for (name, seed) in [("a", 1), ("b", 2), ("c", 1)] {
        assert_holds(&store, name, &noise(seed, 9000));
        store.commit(C, txn().remove(name)).unwrap();
    }
    store.commit(C, txn().remove("rest")).unwrap();
    rig.assert_empty(&mut store);
}

#[test]
fn a_leak_is_freed() {
    let (rig, last) = (populated(), 2 * MIB - 3 * BLOCK..2 * MIB);
    rig.flip_in_freelist(last.clone());
    assert_mended(&rig, &[Problem::Leaked(last)]);
}

#[test]
fn falsely_free_space_is_taken_back_the_label_too() {
    let rig = populated();
    let address = address_of(&rig.mount(&[]), "b", 0);
    let extents = [0..BLOCK, address..address + BLOCK];
    extents.iter().for_each(|extent| rig.flip_in_freelist(extent.clone()));
    assert_mended(&rig, &extents.map(Problem::FalselyFree));
}

#[rstest]
#[case::wrong(|row: &mut Vec<u8>| row[8] ^= 0x40)]
#[case::cut(|row: &mut Vec<u8>| row.truncate(7))]
fn statistics_are_counted_again(#[case] change: fn(&mut Vec<u8>)) {
    let rig = populated();
    edit(&rig, b'T', change);
    assert_mended(&rig, &[Problem::WrongStatistics]);
}

#[test]
fn cut_statistics_are_mended_after_removals_have_added_to_them() -> Result {
    let rig = populated();
    edit(&rig, b'T', |row| row.truncate(7));
    rig.mount(&[]).commit(C, txn().remove("a"))?;
    let mut store = Store::mount_on(rig.parts(), &options(&[]))?;
    assert_eq!(
        problems(&store.repair(Depth::Metadata)?.findings),
        [Problem::UnrepairedSpace, Problem::WrongStatistics].map(|it| it.to_string())
    );
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
#[case::too_few(Some(1))]
#[case::too_many(Some(3))]
#[case::undecodable(Some(0))]
#[case::missing(None)]
fn reference_counts_are_counted_again(#[case] users: Option<u8>) {
    let rig = populated();
    let (key, _) = rig.rows(b'X').remove(0);
    match users {
        Some(users) => edit(&rig, b'X', |row| *row.last_mut().unwrap() = users),
        None => rig.plant(b'X', &key, None),
    }
    let share = u64::from_be_bytes(key.try_into().unwrap());
    assert_mended(&rig, &[format!("share {share} has wrong reference counts")]);
}

#[rstest]
fn rows_that_belong_to_nothing_are_removed(
    #[values(b'E', b'A', b'M', b'X')] prefix: u8,
    #[values(key(UNUSED, b""), key(u64::MAX, b"k"), key(0, b"k"), b"short".to_vec())] key: Vec<u8>,
) {
    let rig = populated();
    rig.plant(prefix, &key, Some(b"orphan"));
    assert_mended(&rig, &[format!("1 rows under the prefix {} belong to nothing", prefix as char)]);
}

#[test]
fn an_onode_that_hides_its_omap_is_put_right() {
    let rig = populated();
    let without_omap = row(&rig, b'O', &key(1, b"b"));
    rig.mount(&[]).commit(C, txn().omap_set("b", "k", "v")).unwrap();
    rig.plant(b'O', &key(1, b"b"), Some(&without_omap));
    assert_mended(&rig, &[Problem::WrongOnode]);
}

#[test]
fn ids_in_use_are_not_given_out_again() {
    let rig = populated();
    rig.plant(b'S', b"next_id", Some(&[1, 2]));
    assert_mended(&rig, &[Problem::UnreservedId(7)]);
}

#[rstest]
fn objects_that_lost_their_collection_get_a_new_one(
    #[values(None, Some(&b"junk"[..]))] record: Option<&[u8]>,
) -> Result {
    let rig = populated();
    rig.plant(b'C', C.as_bytes(), record);
    let mut store = rig.mount(&[]);
    let report = store.repair(Depth::Deep)?;
    assert_eq!(report.findings[0].problem, Problem::LostCollection("lost+found-1".into()));
    store.merge_collection("lost+found-1", C)?;
    assert_holds(&store, "c", &noise(1, 9000));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_recovered_collection_does_not_replace_one_of_its_name() -> Result {
    let rig = populated();
    rig.mount(&[]).commit("lost+found-1", txn().create_collection().touch("mine"))?;
    rig.plant(b'C', C.as_bytes(), None);
    let mut store = rig.mount(&[]);
    assert!(store.repair(Depth::Deep)?.is_clean());
    assert!(store.exists("lost+found-1", "mine")?);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn two_collections_with_one_id_are_found() -> Result {
    let rig = populated();
    rig.plant(b'C', b"twin", Some(&row(&rig, b'C', C.as_bytes())));
    assert!(!rig.mount(&[]).fsck(Depth::Metadata)?.is_clean());
    Ok(())
}

#[rstest]
#[case::onode(b'O', key(1, b"b"), b"junk", Record::Onode)]
#[case::impossible_id(b'O', key(1, b"b"), b"\x01\xfd\0\0\0\0\0\0\0\xf0\0\0\0\0\0", Record::Onode)]
#[case::inline_shard(b'O', key(1, b"b"), b"\x01\x03\x09\x09\0\0\x01\x04junk", Record::ExtentMap)]
#[case::extent_map(b'E', first_shard(B), b"junk", Record::ExtentMap)]
fn a_damaged_object_is_named_and_keeps_its_space_until_it_is_removed(
    #[case] prefix: u8,
    #[case] key: Vec<u8>,
    #[case] value: &[u8],
    #[case] record: Record,
) -> Result {
    let rig = if prefix == b'E' { populated_large() } else { populated() };
    rig.plant(prefix, &key, Some(value));
    let mut store = rig.mount(&[]);
    assert_eq!(unmended(&mut store), [format!("c/b: {record} is damaged")]);
    let error = fails!(store.read(C, "b", 0, 1), ErrorKind::Damaged(_));
    assert_eq!(error.to_string(), format!("read c/b: {record} is damaged"));
    assert_eq!(allocated(&store), 6 * BLOCK);

    store.commit(C, txn().remove("b"))?;
    assert!(store.repair(Depth::Deep)?.is_clean());
    assert_eq!(allocated(&store), 3 * BLOCK);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_damaged_object_can_be_removed_although_its_share_is_damaged_too() -> Result {
    let rig = populated();
    rig.mount(&[]).commit(C, txn().write("a", MIB, "x"))?;
    rig.plant(b'E', &key(A, &MIB.to_be_bytes()), Some(b"junk"));
    edit(&rig, b'X', Vec::clear);
    let mut store = rig.mount(&[]);
    assert_eq!(unmended(&mut store), ["c/a: the extent map is damaged"]);
    store.commit(C, txn().remove("a"))?;
    assert!(store.repair(Depth::Deep)?.is_clean());
    assert_holds(&store, "c", &noise(1, 9000));
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn objects_with_one_id_are_parted(#[values(populated(), populated_large())] rig: Rig) -> Result {
    rig.mount(&[]).commit(C, txn().attr_set("b", "k", "v").omap_set("b", "key", "value"))?;
    rig.plant(b'O', &key(1, b"twin"), Some(&row(&rig, b'O', &key(1, b"b"))));
    let mut store = rig.mount(&[]);
    let (data, keys) = (store.read(C, "b", 0, u64::MAX)?, omap_keys(&store, "b"));
    let found = store.fsck(Depth::Deep)?.findings;
    assert!(found.iter().all(|finding| finding.mendable), "{found:?}");

    let report = store.repair(Depth::Deep)?;
    let parted = report.findings.iter().filter(|found| found.problem == Problem::DuplicateId);
    assert_eq!((parted.count(), report.is_clean()), (2, true));
    assert_clean(&mut store);
    assert_holds(&store, "b", &data);
    store.commit(C, txn().remove("b"))?;
    store.drain()?;
    store.commit(C, txn().write("new", 0, noise(9, 64 * KIB)))?;
    assert_holds(&store, "twin", &data);
    assert_eq!(store.attr_get(C, "twin", "k")?.unwrap(), "v");
    assert_eq!(omap_keys(&store, "twin"), keys);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_shorter_object_with_the_same_id_gets_none_of_the_longer_ones_end() -> Result {
    let rig = populated_large();
    rig.plant(b'O', &key(1, b"twin"), Some(&row(&rig, b'O', &key(1, b"b"))));
    rig.mount(&[]).commit(C, txn().write("b", 2 * MIB, noise(3, 9000)))?;
    let mut store = rig.mount(&[]);
    let data = store.read(C, "b", 0, u64::MAX)?;
    assert!(store.repair(Depth::Deep)?.is_clean());
    store.commit(C, txn().remove("twin"))?;
    assert_clean(&mut store);
    assert_holds(&store, "b", &data);
    Ok(())
}

#[rstest]
fn a_damaged_freelist_leaves_the_data_readable_and_is_rebuilt(
    #[values(&[0; 8][..], &[0xff; 9][..], b"short")] key: &[u8],
) {
    let rig = populated();
    rig.mount(&[]).commit(C, txn().clone_object("a", "spare")).unwrap();
    rig.plant(b'b', key, Some(b"not 16 bytes"));
    let store = rig.mount(&[]);
    assert_holds(&store, "a", &noise(1, 9000));
    fails!(store.commit(C, txn().write("new", 0, "x")), ErrorKind::NeedsRepair(_));
    store.commit(C, txn().remove("spare")).unwrap();
    store.unmount().unwrap();
    assert_mended(&rig, &[Problem::DamagedFreelist, Problem::UnrepairedSpace]);
}

#[test]
fn a_missing_shard_is_named_as_lost_data() {
    let rig = populated_large();
    rig.plant(b'E', &first_shard(B), None);
    let mut store = rig.mount(&[]);
    assert_eq!(unmended(&mut store), [format!("{C}/b: 12288 bytes of data are missing")]);
    store.commit(C, txn().remove("b")).unwrap();
    assert!(store.repair(Depth::Deep).unwrap().is_clean());
    assert_clean(&mut store);
}

#[test]
fn a_shard_row_of_a_small_object_is_named() -> Result {
    let rig = populated_large();
    let shard = row(&rig, b'E', &first_shard(B));
    rig.mount(&[]).commit(C, txn().truncate("b", 9000))?;
    assert_clean(&mut rig.mount(&[]));
    rig.plant(b'E', &first_shard(B), Some(&shard));
    assert_eq!(unmended(&mut rig.mount(&[])), ["c/b: the extent map is damaged"]);
    Ok(())
}

#[test]
fn an_object_has_shard_rows_only_while_it_is_larger_than_one_shard() -> Result {
    let rig = populated();
    for (size, rows) in [(256 * KIB, 0), (256 * KIB + 1, 1), (256 * KIB, 0), (MIB, 1), (5000, 0)] {
        rig.mount(&[]).commit(C, txn().truncate("b", size))?;
        assert_eq!(rig.rows(b'E').len(), rows, "at {size} bytes");
        let mut store = rig.mount(&[]);
        assert!(store.read(C, "b", 0, 5000)? == noise(2, 9000)[..5000]);
        assert_clean(&mut store);
    }
    Ok(())
}

#[test]
fn a_removal_that_makes_two_errors_cancel_out_does_not_end_the_need_for_repair() -> Result {
    let rig = Rig::new(MIB);
    let store = rig.start(&[]);
    store.commit(C, txn().write("gone", 0, noise(1, BLOCK)).write("kept", 0, noise(2, BLOCK)))?;
    let addresses = ["gone", "kept"].map(|name| address_of(&store, name, 0));
    store.unmount()?;
    addresses.into_iter().for_each(|start| rig.flip_in_freelist(start..start + BLOCK));
    rig.mount(&[]).commit(C, txn().remove("gone"))?;

    let mut store = rig.mount(&[]);
    fails!(store.commit(C, txn().write("new", 0, noise(3, BLOCK))), ErrorKind::NeedsRepair(_));
    assert!(store.repair(Depth::Deep)?.is_clean());
    crate::space::fill(&mut store, "rest")?;
    assert_holds(&store, "kept", &noise(2, BLOCK));
    assert_clean(&mut store);
    Ok(())
}
