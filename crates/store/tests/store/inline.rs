//! Small objects, which keep their bytes in their onode.

use bluestore::{Bytes, Depth, ErrorKind, Problem, Record, Store};
use rstest::rstest;

use crate::rig::*;

/// The most that is kept inline.
const MOST: u64 = 2048;

fn rig() -> Rig {
    Rig::new(16 * MIB)
}

/// A store in which `a` is inline, and holds [`small`].
fn with_small(rig: &Rig) -> Store {
    let store = rig.start(&[]);
    store.commit(C, txn().write("a", 0, small())).unwrap();
    store
}

fn small() -> Bytes {
    noise(1, 100)
}

fn is_inline(store: &Store, name: &str) -> bool {
    store.placements(C, name, 0..u64::MAX, 9).unwrap().iter().any(|run| run.is_inline())
}

#[rstest]
#[case::a_byte(0, 1, true)]
#[case::the_most(0, MOST, true)]
#[case::one_more(0, MOST + 1, false)]
#[case::the_last_byte(MOST - 1, 1, true)]
#[case::the_byte_after(MOST, 1, false)]
fn an_object_is_inline_only_up_to_the_limit(
    #[case] offset: u64,
    #[case] len: u64,
    #[case] inline: bool,
) -> Result {
    let rig = rig();
    rig.start(&[]).commit(C, txn().write("a", offset, noise(1, len)))?;
    let mut store = rig.mount(&[]);
    assert_holds(&store, "a", &patched(&[], offset, &noise(1, len)));
    assert_eq!(allocated(&store), if inline { 0 } else { BLOCK });
    assert_eq!((is_inline(&store, "a"), store.statfs()?.stored), (inline, offset + len));
    assert_clean(&mut store);
    store.commit(C, txn().remove("a"))?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn inline_data_is_neither_written_to_the_data_area_nor_read_from_it() -> Result {
    let rig = rig();
    with_small(&rig).unmount()?;
    let store = rig.mount(NO_CACHE);
    let reads = rig.device.stats().reads;
    store.commit(C, txn().write("a", 90, "across the end").zero("a", 1, 2).write("b", 0, "new"))?;
    settle(&store);
    assert_holds(&store, "a", &patched(&patched(&small(), 90, b"across the end"), 1, &[0; 2]));
    assert_eq!(store.read_async(C, "a", 97, 3).wait()?, "the");
    assert_eq!(rig.device.stats().reads, reads);
    let counts = ["write_inline", "direct_bytes", "deferred_bytes"];
    assert_eq!(counts.map(|name| counter(&store, name)), [2, 0, 0]);
    Ok(())
}

#[test]
fn a_placement_of_inline_data_is_the_first_block_and_nowhere_on_the_device() -> Result {
    let store = with_small(&rig());
    let [placement] = &store.placements(C, "a", 10..20, 9)?[..] else { panic!("not one run") };
    assert_eq!((&placement.logical, placement.physical.len()), (&(0..BLOCK), 0));
    assert_eq!(store.placements(C, "a", 100..200, 9)?, []);
    assert_eq!(store.placements(C, "a", 0..100, 0)?, []);
    Ok(())
}

#[rstest]
#[case::past_the_limit(MOST, 1, 1)]
#[case::from_within(50, MOST, 1)]
#[case::over_all_of_it(0, BLOCK, 1)]
#[case::in_another_block(BLOCK, 1, 2)]
#[case::in_another_shard(MIB, 1, 2)]
fn a_write_past_the_limit_moves_the_bytes_out(
    #[case] offset: u64,
    #[case] len: u64,
    #[case] blocks: u64,
) -> Result {
    let mut store = with_small(&rig());
    store.commit(C, txn().write("a", offset, noise(2, len)))?;
    assert_holds(&store, "a", &patched(&small(), offset, &noise(2, len)));
    assert_eq!((is_inline(&store, "a"), allocated(&store)), (false, blocks * BLOCK));
    assert_eq!(counter(&store, "inline_moved_out"), 1);
    assert_eq!(counter(&store, "direct_bytes"), blocks * BLOCK);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn cutting_an_object_down_brings_it_in_and_frees_its_space(
    #[values(MOST + 1, MIB)] size: u64,
    #[values("none", "lz4")] compression: &str,
) -> Result {
    let mut store = rig().start(&[("compression", compression)]);
    store.commit(C, txn().write("a", 0, text(1, size)).clone_object("a", "twin"))?;
    store.commit(C, txn().truncate("a", MOST))?;
    assert_holds(&store, "twin", &text(1, size));
    store.commit(C, txn().remove("twin"))?;
    assert_holds(&store, "a", &text(1, MOST));
    assert_eq!((allocated(&store), counter(&store, "inline_moved_in")), (0, 1));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_small_object_from_format_1_stays_in_its_block_until_it_is_rewritten() -> Result {
    let rig = rig();
    let padded = patched(&[0; 3000], 0, &noise(1, 1000));
    rig.start(&[]).commit(C, txn().write("a", 0, padded).write("new", 0, "inline"))?;
    // Its size and stored bytes go from 3000 to 1000, and the repair counts them again.
    let (key, row) = rig.rows(b'O').remove(0);
    let shard = &row[16..row.len() - 4];
    let row = [&[1, row[1]], &b"\xfb\xe8\x03\xfb\xe8\x03\0\0"[..], shard].concat();
    rig.plant(b'O', &key, Some(&row));
    let mut store = rig.mount(&[]);
    assert!(store.repair(Depth::Deep)?.is_clean());

    store.commit(C, txn().write("a", 0, noise(2, 999)))?;
    assert_holds(&store, "a", &patched(&noise(1, 1000), 0, &noise(2, 999)));
    assert_clean(&mut store);
    assert!(!is_inline(&store, "a") && is_inline(&store, "new"));

    store.commit(C, txn().write("a", 0, noise(3, 1000)))?;
    assert_holds(&store, "a", &noise(3, 1000));
    assert_clean(&mut store);
    assert_eq!((is_inline(&store, "a"), allocated(&store)), (true, 0));
    Ok(())
}

#[test]
fn a_full_store_still_cuts_zeroes_extends_and_clones_small_objects() -> Result {
    let mut store = with_small(&rig());
    store.commit(C, txn().write("large", 0, noise(2, 2 * BLOCK)).clone_object("large", "cut"))?;
    store.commit(C, txn().write("rest", 0, noise(3, store.statfs()?.free)))?;
    for change in [
        txn().truncate("a", 50),
        txn().zero("a", 40, 3 * BLOCK),
        txn().truncate("a", GIB),
        txn().clone_object("a", "b"),
        txn().write("b", 0, "own"),
        txn().truncate("a", 3000),
        txn().truncate("cut", 7),
    ] {
        store.commit(C, change)?;
    }
    fails!(store.commit(C, txn().write("a", MOST, "x")), ErrorKind::NoSpace { .. });
    assert_holds(&store, "a", &patched(&[0; 3000], 0, &small()[..40]));
    assert_eq!(store.read(C, "b", 0, 40)?, patched(&small()[..40], 0, b"own"));
    assert_holds(&store, "cut", &noise(2, 7));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn an_inline_object_moves_out_to_take_shared_blocks() -> Result {
    let (mut store, large) = (with_small(&rig()), noise(2, BLOCK));
    store.commit(C, txn().write("b", 0, large.clone()).clone_range("b", 0, BLOCK, "a", BLOCK))?;
    assert_holds(&store, "a", &patched(&small(), BLOCK, &large));
    assert_eq!((counter(&store, "clone_shared_bytes"), allocated(&store)), (BLOCK, 2 * BLOCK));
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn an_upload_is_inline_while_it_is_small(#[values(100, MOST)] second: u64) -> Result {
    let mut store = with_small(&rig());
    let mut upload = store.upload(C, "a")?;
    upload.append(noise(2, 100))?;
    upload.append(noise(3, second))?;
    upload.finish()?.wait()?;
    assert_holds(&store, "a", &[noise(2, 100), noise(3, second)].concat());
    assert_eq!(is_inline(&store, "a"), second == 100);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn inline_data_follows_a_rename_and_a_split_with_its_tables() -> Result {
    let mut store = with_small(&rig());
    store.commit(C, txn().attr_set("a", "k", "v").omap_set("a", "k", "w").rename("a", "b"))?;
    store.split_collection(C, "d", |_| true)?;
    assert_eq!(store.read("d", "b", 0, MIB)?, small());
    assert_eq!(store.attr_get("d", "b", "k")?.unwrap(), "v");
    assert_eq!(store.omap_get("d", "b", "k")?.unwrap(), "w");
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn damaged_inline_data_is_never_returned_and_its_object_can_be_removed() -> Result {
    let rig = rig();
    with_small(&rig).unmount()?;
    let (key, mut row) = rig.rows(b'O').remove(0);
    row[50] ^= 1;
    rig.plant(b'O', &key, Some(&row));
    let mut store = rig.mount(&[]);
    fails!(store.read(C, "a", 0, 1), ErrorKind::Damaged(Record::Onode));
    assert_eq!(store.fsck(Depth::Metadata)?.findings[0].problem, Problem::Damaged(Record::Onode));
    store.commit(C, txn().remove("a"))?;
    assert!(store.repair(Depth::Deep)?.is_clean());
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn a_repair_that_rewrites_an_onode_keeps_its_inline_data() -> Result {
    let rig = rig();
    with_small(&rig).unmount()?;
    let (key, without_attributes) = rig.rows(b'O').remove(0);
    rig.mount(&[]).commit(C, txn().attr_set("a", "k", "v"))?;
    rig.plant(b'O', &key, Some(&without_attributes));
    let mut store = rig.mount(&[]);
    assert_eq!(store.repair(Depth::Deep)?.findings[0].problem, Problem::WrongOnode);
    assert_holds(&store, "a", &small());
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_shard_beside_inline_data_is_damage() -> Result {
    let rig = rig();
    with_small(&rig).commit(C, txn().truncate("a", MIB))?;
    let (key, inline) = rig.rows(b'O').remove(0);
    rig.mount(&[]).commit(C, txn().write("a", BLOCK, "mapped"))?;
    rig.plant(b'O', &key, Some(&inline));
    let report = rig.mount(&[]).fsck(Depth::Metadata)?;
    assert_eq!(report.findings[0].problem, Problem::Damaged(Record::ExtentMap));
    Ok(())
}

#[test]
fn a_hundred_thousand_small_objects_take_only_their_rows() -> Result {
    let rig = rig();
    let store = rig.start(&[]);
    for batch in 0..100 {
        let mut puts = txn();
        for nth in batch * 1000..(batch + 1) * 1000 {
            puts.write(format!("object-{nth}"), 0, noise(nth, 100));
        }
        store.commit(C, &puts)?;
    }
    store.drain()?;
    let space = store.statfs()?;
    assert_eq!((space.objects, space.stored, space.allocated), (100_000, 10_000_000, 0));
    assert_holds(&store, "object-54321", &noise(54321, 100));
    let rows = (b'A'..=b'Z').chain([b'b']).flat_map(|prefix| rig.rows(prefix));
    let bytes: usize = rows.map(|(key, value)| key.len() + value.len()).sum();
    assert!((10_000_000..14_000_000).contains(&bytes), "{bytes} bytes of rows");
    Ok(())
}
