//! Each operation on an object's name and data, at its edges.

use bluestore::{CommitMode, ErrorKind, Limit, Query, Transaction};
use rstest::rstest;

use crate::rig::*;

#[test]
fn touch_keeps_an_object_and_create_refuses_it() -> Result {
    let store = store();
    store.commit(C, txn().create("a").write("a", 0, "kept").touch("a").touch("b"))?;
    assert_holds(&store, "a", b"kept");
    assert_holds(&store, "b", b"");
    let error = fails!(store.commit(C, txn().create("a")), ErrorKind::ObjectExists);
    assert_eq!(error.to_string(), "create c/a: the object exists");
    fails!(store.commit(C, txn().touch("new").create("new")), ErrorKind::ObjectExists);
    Ok(())
}

#[test]
fn write_and_zero_create_and_extend_unless_they_are_empty() -> Result {
    let store = store();
    store.commit(C, txn().write("w", 5000, "x").zero("z", 5000, 1))?;
    store.commit(C, txn().write("no w", 5000, "").zero("no z", 5000, 0).write("w", 9000, ""))?;
    assert_holds(&store, "w", &patched(&[], 5000, b"x"));
    assert_holds(&store, "z", &[0; 5001]);
    assert_holds(&store, "no w", b"");
    assert_holds(&store, "no z", b"");
    assert_eq!(allocated(&store), BLOCK);
    Ok(())
}

#[test]
fn zero_frees_the_whole_blocks_of_its_range() -> Result {
    let (mut store, data) = (store(), noise(1, MIB));
    store.commit(C, txn().write("a", 0, data.clone()))?;
    store.commit(C, txn().zero("a", 100, 512 * KIB))?;
    assert_holds(&store, "a", &patched(&data, 100, &vec![0; 512 << 10]));
    assert_eq!(store.extents(C, "a", 0..u64::MAX, 9)?, [0..BLOCK, 512 * KIB..MIB]);
    assert_eq!(allocated(&store), 512 * KIB + BLOCK);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn cut_bytes_never_come_back(
    #[values(BLOCK, 16 * KIB)] unit: u64,
    #[values("none", "lz4")] compression: &str,
    #[values(false, true)] cloned: bool,
) -> Result {
    let rig = AnyRig::with(16 * MIB, CommitMode::Journal, unit);
    let (mut store, data) = (rig.start(&[("compression", compression)]), text(0, 300_000));
    for size in [0, 1, 4096, 5000, 65_536, 262_144, 262_145] {
        store.commit(C, txn().write("a", 0, data.clone()))?;
        if cloned {
            store.commit(C, txn().clone_object("a", "b"))?;
        }
        store.commit(C, txn().truncate("a", size))?;
        assert_holds(&store, "a", &data[..size as usize]);
        store.commit(C, txn().write("a", size + 10, "!").truncate("a", 300_000))?;
        let mut expected = patched(&data[..size as usize], size + 10, b"!").to_vec();
        expected.resize(300_000, 0);
        assert_holds(&store, "a", &expected);
        assert_clean(&mut store);
    }
    Ok(())
}

#[test]
fn growing_takes_no_space() -> Result {
    let store = store();
    store.commit(C, txn().write("a", MIB, "abc").truncate("a", 1 << 40))?;
    let stat = store.stat(C, "a")?;
    assert_eq!((stat.size, stat.stored, allocated(&store)), (1 << 40, BLOCK, BLOCK));
    assert_eq!(store.read(C, "a", (1 << 40) - 2, 10)?, [0, 0][..]);
    Ok(())
}

#[test]
fn a_removed_name_starts_afresh_in_the_same_transaction() -> Result {
    let rig = AnyRig::new(16 * MIB);
    let mut store = rig.start(&[]);
    let mut old = txn();
    old.write("a", 0, noise(1, MIB)).attr_set("a", "k", "v");
    store.commit(C, old.omap_set("a", "k", "v").omap_set_header("a", "h"))?;
    store.commit(C, txn().remove("a").create("a").write("a", 2, "new"))?;
    assert_holds(&store, "a", b"\0\0new");
    assert_eq!(store.attr_get(C, "a", "k")?, None);
    assert_eq!((store.omap_get(C, "a", "k")?, store.omap_get_header(C, "a")?), (None, None));
    store.commit(C, txn().remove("a"))?;
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn rename_moves_everything_and_refuses_a_live_target() -> Result {
    let mut store = store();
    store.commit(C, txn().write("a", 0, "A").attr_set("a", "k", "v").omap_set("a", "m", "w"))?;
    store.commit(C, txn().write("b", 0, "BB"))?;
    let error = fails!(store.commit(C, txn().rename("a", "b")), ErrorKind::ObjectExists);
    assert_eq!(error.to_string(), "rename c/b: the object exists");
    fails!(store.commit(C, txn().rename("a", "a")), ErrorKind::ObjectExists);

    store.commit(C, txn().remove("b").rename("a", "b"))?;
    assert_eq!(names(&store, C), ["b"]);
    assert_holds(&store, "b", b"A");
    assert_eq!(store.attr_get(C, "b", "k")?.unwrap(), "v");
    assert_eq!(omap_keys(&store, "b"), ["m"]);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn reads_are_clamped_at_the_end() -> Result {
    let store = store();
    store.commit(C, txn().write("a", 0, "hello"))?;
    let cases =
        [(3, 100, "lo"), (1, u64::MAX, "ello"), (5, 1, ""), (2, 0, ""), (u64::MAX, u64::MAX, "")];
    for (offset, len, expected) in cases {
        assert_eq!(store.read(C, "a", offset, len)?, expected);
        assert_eq!(store.read_async(C, "a", offset, len).wait()?, expected);
    }
    assert_eq!(store.extents(C, "a", u64::MAX - 1..u64::MAX, 1)?, []);
    Ok(())
}

#[test]
fn a_change_of_a_missing_object_names_operation_and_object() {
    type Change = fn(&mut Transaction) -> &mut Transaction;
    let changes: [(&str, Change); 13] = [
        ("remove", |t| t.remove("gone")),
        ("truncate", |t| t.truncate("gone", 1)),
        ("rename", |t| t.rename("gone", "b")),
        ("clone_object", |t| t.clone_object("gone", "b")),
        ("clone_range", |t| t.clone_range("gone", 0, 0, "b", 0)),
        ("attr_set", |t| t.attr_set("gone", "k", "v")),
        ("attr_remove", |t| t.attr_remove("gone", "k")),
        ("attr_clear", |t| t.attr_clear("gone")),
        ("omap_set", |t| t.omap_set("gone", "k", "v")),
        ("omap_remove", |t| t.omap_remove("gone", "k")),
        ("omap_remove_range", |t| t.omap_remove_range("gone", "a", "z")),
        ("omap_clear", |t| t.omap_clear("gone")),
        ("omap_set_header", |t| t.omap_set_header("gone", "h")),
    ];
    let store = store();
    for (operation, change) in changes {
        let error = fails!(store.submit(C, change(&mut txn())), ErrorKind::NoSuchObject);
        assert_eq!(error.to_string(), format!("{operation} c/gone: no such object"));
        let named = (error.operation(), error.collection(), error.object());
        assert_eq!(named, (Some(operation), Some(C), Some(&b"gone"[..])));
        let error = fails!(store.submit("d", change(&mut txn())), ErrorKind::NoSuchCollection);
        assert_eq!(error.to_string(), format!("{operation} d/gone: no such collection"));
    }
}

#[test]
fn a_read_of_a_missing_object_names_operation_and_object() -> Result {
    let (store, all) = (store(), Query::all());
    let errors = [
        ("read", store.read(C, "gone", 0, 1).err()),
        ("read", store.read_async(C, "gone", 0, 1).wait().err()),
        ("stat", store.stat(C, "gone").err()),
        ("extents", store.extents(C, "gone", 0..1, 1).err()),
        ("attr_get", store.attr_get(C, "gone", "k").err()),
        ("attr_list", store.attr_list(C, "gone", &all).err()),
        ("omap_get", store.omap_get(C, "gone", "k").err()),
        ("omap_list", store.omap_list(C, "gone", &all).err()),
        ("omap_get_header", store.omap_get_header(C, "gone").err()),
    ];
    for (operation, error) in errors {
        assert_eq!(error.unwrap().to_string(), format!("{operation} c/gone: no such object"));
    }
    assert!(!store.exists(C, "gone")? && !store.exists("d", "gone")?);
    Ok(())
}

#[test]
fn an_error_stays_on_one_line_whatever_the_name() {
    let error = store().stat(C, b"caf\xc3\xa9\n\x1b\\\xff").unwrap_err();
    assert_eq!(error.to_string(), r"stat c/café\x0a\x1b\\\xff: no such object");
}

#[test]
fn a_small_write_costs_the_same_in_a_huge_object() -> Result {
    let rig = AnyRig::with(32 * MIB, CommitMode::KvLog, BLOCK);
    let store = rig.start(NO_CACHE);
    let mut fill = txn();
    for nth in 0..2000 {
        fill.write("huge", nth * (Limit::ObjectSize.bytes() / 2048), noise(nth, BLOCK));
    }
    store.commit(C, fill.write("tiny", 0, noise(0, BLOCK)).truncate("tiny", MIB))?;
    let [tiny, huge] = ["tiny", "huge"].map(|name| {
        let work = || ["kv_bytes_written", "row_cache_misses"].map(|name| counter(&store, name));
        settle(&store);
        let before = work();
        store.commit(C, txn().write(name, 0, noise(9, BLOCK))).unwrap();
        let after = work();
        [after[0] - before[0], after[1] - before[1]]
    });
    // The old and the new block may be in one row of the freelist, or in two. And the
    // onode's two sizes take more bytes.
    assert!(huge[0].abs_diff(tiny[0]) <= 32 + 6 && huge[1] == tiny[1], "{huge:?} against {tiny:?}");
    Ok(())
}
