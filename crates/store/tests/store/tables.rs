//! Attributes and the omap.

use bluestore::{Bytes, Query};

use crate::rig::*;

#[test]
fn attributes_merge_and_an_absent_one_can_be_removed() -> Result {
    let store = store();
    store.commit(C, txn().touch("a").attr_set("a", "x", "1").attr_set("a", "y", "2"))?;
    store
        .commit(C, txn().attr_set("a", "y", "3").attr_set("a", "", "").attr_remove("a", "none"))?;
    let expected = [("", ""), ("x", "1"), ("y", "3")].map(|(k, v)| (k.into(), Bytes::from(v)));
    assert_eq!(store.attr_list(C, "a", &Query::all())?.items, expected);

    store.commit(C, txn().attr_remove("a", "x").omap_set("a", "y", "apart"))?;
    assert_eq!(store.attr_get(C, "a", "x")?, None);
    store.commit(C, txn().attr_clear("a"))?;
    assert_eq!(store.attr_list(C, "a", &Query::all())?.items, []);
    assert_eq!(omap_keys(&store, "a"), ["y"]);
    Ok(())
}

#[test]
fn an_omap_range_includes_its_first_key_and_not_its_last() -> Result {
    let (store, mut fill) = (store(), txn());
    fill.touch("a").omap_set_header("a", "header");
    for key in ["", "a", "b", "b\0", "c", "d"] {
        fill.omap_set("a", key, "v");
    }
    store.commit(C, &fill)?;
    store.commit(C, txn().omap_remove_range("a", "c", "c").omap_remove_range("a", "d", "a"))?;
    assert_eq!(omap_keys(&store, "a"), ["", "a", "b", "b\0", "c", "d"]);
    store.commit(C, txn().omap_remove_range("a", "b", "d").omap_remove("a", "absent"))?;
    assert_eq!(omap_keys(&store, "a"), ["", "a", "d"]);
    store.commit(C, txn().omap_remove_range("a", "", "z"))?;
    assert_eq!(omap_keys(&store, "a"), [""; 0]);
    assert_eq!(store.omap_get_header(C, "a")?.unwrap(), "header");
    Ok(())
}

#[test]
fn clearing_an_omap_drops_its_header_and_spares_its_neighbours() -> Result {
    let (mut store, mut fill) = (store(), txn());
    for name in ["a", "b", "c"] {
        fill.touch(name).omap_set(name, "k", name).omap_set_header(name, name);
    }
    store.commit(C, &fill)?;
    store.commit(C, txn().omap_clear("b"))?;
    for (name, expected) in [("a", Some("a".into())), ("b", None), ("c", Some("c".into()))] {
        assert_eq!(store.omap_get_header(C, name)?, expected);
        assert_eq!(store.omap_get(C, name, "k")?, expected);
    }
    assert_clean(&mut store);
    Ok(())
}
