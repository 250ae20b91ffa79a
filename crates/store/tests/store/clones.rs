//! Copy-on-write clones, and the space that they share.

use bluestore::{CommitMode, ErrorKind, Query};
use rstest::rstest;

use crate::rig::*;

#[test]
fn cloning_a_gigabyte_writes_no_data_and_its_last_user_frees_it() -> Result {
    let rig = Rig::with(GIB + 3 * MIB, CommitMode::KvLog, BLOCK);
    let (store, piece) = (rig.start(LAZY), bluestore::blockdev::aligned(noise(1, 16 * MIB)));
    for offset in (0..GIB).step_by(piece.len()) {
        store.commit(C, txn().write("a", offset, piece.clone()))?;
    }
    store.drain()?;
    let before = rig.device.stats();
    store.commit(C, txn().clone_object("a", "b"))?;
    store.drain()?;
    let after = rig.device.stats();
    assert_eq!((after.writes, after.reads), (before.writes, before.reads));
    assert_eq!((allocated(&store), store.statfs()?.stored), (GIB, 2 * GIB));

    store.commit(C, txn().remove("a"))?;
    assert_eq!(allocated(&store), GIB);
    assert!(store.read(C, "b", GIB - 16 * MIB, GIB)? == piece);
    store.commit(C, txn().remove("b"))?;
    rig.assert_empty(&mut { store });
    Ok(())
}

#[test]
fn each_unit_is_free_exactly_when_its_last_user_goes() -> Result {
    let mut store = store();
    store.commit(C, txn().write("a", 0, noise(1, 8 * BLOCK)).clone_object("a", "b"))?;
    let steps = [
        (txn().clone_range("b", 0, 2 * BLOCK, "c", MIB).clone(), 8),
        (txn().zero("a", 0, 4 * BLOCK).clone(), 8),
        (txn().zero("b", 0, 3 * BLOCK).clone(), 7),
        (txn().write("a", 7 * BLOCK, "own").clone(), 8),
        (txn().remove("b").clone(), 6),
        (txn().remove("a").clone(), 2),
    ];
    for (step, blocks) in steps {
        store.commit(C, &step)?;
        assert_eq!(allocated(&store), blocks * BLOCK, "after {step:?}");
        assert_clean(&mut store);
    }
    assert!(store.read(C, "c", MIB, MIB)? == noise(1, 2 * BLOCK));
    Ok(())
}

#[test]
fn a_clone_replaces_data_attributes_and_omap() -> Result {
    let mut store = store();
    for (name, len) in [("source", 5000), ("target", MIB)] {
        let mut fill = txn();
        fill.write(name, 0, noise(len, len)).attr_set(name, name, "v").omap_set(name, name, "v");
        store.commit(C, fill.omap_set_header(name, name))?;
    }
    store.commit(C, txn().clone_object("source", "target").clone_object("target", "target"))?;
    store
        .commit(C, txn().write("source", 0, "changed").omap_clear("source").attr_clear("source"))?;
    assert_holds(&store, "target", &noise(5000, 5000));
    assert_eq!(omap_keys(&store, "target"), ["source"]);
    assert_eq!(store.omap_get_header(C, "target")?.unwrap(), "source");
    let attributes = store.attr_list(C, "target", &Query::all())?.items;
    assert_eq!(attributes, [(b"source".to_vec(), "v".into())]);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn a_range_is_cloned_at_any_alignment_and_onto_itself(
    #[values(BLOCK, 16 * KIB)] unit: u64,
    #[values("none", "lz4")] compression: &str,
) -> Result {
    let rig = AnyRig::with(16 * MIB, CommitMode::Journal, unit);
    let mut store = rig.start(&[("compression", compression)]);
    let (source, other) = (text(0, 600_000), text(1 << 20, 100_000));
    let ranges = [(0, 600_000), (1, 4095), (65_536, 262_144), (5000, 300_000), (599_999, 1)];
    for (offset, len) in ranges {
        for to in [0, offset + 1, offset + unit, offset + 65_536, offset % 65_536, 700_000] {
            let mut work = txn();
            work.write("a", 0, source.clone()).write("b", 0, other.clone()).omap_set("a", "k", "");
            work.clone_range("a", offset, len, "b", to).clone_range("a", offset, len, "a", to);
            store.commit(C, &work)?;
            let part = &source[offset as usize..][..len as usize];
            assert_holds(&store, "a", &patched(&source, to, part));
            assert_holds(&store, "b", &patched(&other, to, part));
            assert!(omap_keys(&store, "b").is_empty());
            assert_clean(&mut store);
            store.commit(C, txn().remove("a").remove("b"))?;
        }
    }
    assert!(counter(&store, "clone_shared_bytes") > 0 && counter(&store, "clone_copied_bytes") > 0);
    rig.assert_empty(&mut store);
    Ok(())
}

#[test]
fn a_cloned_hole_replaces_data_and_a_range_past_the_end_is_refused() -> Result {
    let store = store();
    store.commit(C, txn().zero("holes", 0, 10).write("b", 0, "abcdef"))?;
    store
        .commit(C, txn().clone_range("holes", 7, 3, "b", 1).clone_range("holes", 10, 0, "b", 99))?;
    assert_holds(&store, "b", b"a\0\0\0ef");
    let outcome = store.commit(C, txn().clone_range("holes", 7, 4, "new", 0));
    let error = fails!(outcome, ErrorKind::PastSourceEnd { end: 11, size: 10, .. });
    assert!(error.to_string().starts_with("clone_range c/holes: "), "{error}");
    assert!(!store.exists(C, "new")?);
    Ok(())
}

#[rstest]
fn rounds_of_clone_and_overwrite_leak_nothing_and_free_nothing_early(
    #[values(BLOCK, 16 * KIB)] unit: u64,
    #[values("none", "zstd")] compression: &str,
) -> Result {
    let rig = AnyRig::with(4 * MIB, CommitMode::Journal, unit);
    let mut store = rig.start(&[("compression", compression)]);
    let (mut rng, names) = (fastrand::Rng::with_seed(unit), ["a", "b", "c", "d"]);
    let mut expected = names.map(|_| text(0, 300_000));
    for name in names {
        store.commit(C, txn().write(name, 0, text(0, 300_000)))?;
    }
    for round in 0..150 {
        let [from, to, written] = [(); 3].map(|()| rng.usize(..names.len()));
        let (offset, patch) = (rng.u64(..300_000), text(round << 20, rng.u64(1..100_000)));
        let mut work = txn();
        work.clone_object(names[from], names[to]).write(names[written], offset, patch.clone());
        drop(store.submit(C, &work)?);
        expected[to] = expected[from].clone();
        expected[written] = patched(&expected[written], offset, &patch);
        if round % 10 == 0 {
            assert_clean(&mut store);
        }
    }
    for (name, expected) in names.iter().zip(expected) {
        assert_holds(&store, name, &expected);
        store.commit(C, txn().remove(name))?;
        assert_clean(&mut store);
    }
    rig.assert_empty(&mut store);
    Ok(())
}
