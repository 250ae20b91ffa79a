//! What each collection uses, and quotas.

use bluestore::{ErrorKind, Store, Transaction};
use rstest::rstest;

use crate::rig::*;

fn charged<const N: usize>(store: &mut Store, collections: [&str; N]) -> [u64; N] {
    assert_clean(store);
    collections.map(|collection| store.usage(collection).unwrap().allocated)
}

#[rstest]
fn shared_space_counts_once_and_for_a_collection_that_uses_it(
    #[values(8 * BLOCK, MIB)] size: u64,
) -> Result {
    let mut store = store();
    store.commit(C, txn().write("golden", 0, noise(1, size)).clone_object("golden", "twin"))?;
    for tenant in ["a", "b"] {
        store.commit(tenant, txn().create_collection().clone_object_from(C, "golden", "vm"))?;
    }
    store.commit("a", txn().write("vm", 0, noise(2, BLOCK)).clone_object("vm", "snapshot"))?;
    assert_eq!(charged(&mut store, [C, "a", "b"]), [size, BLOCK, 0]);
    let usage = store.usage("a")?;
    assert_eq!((usage.objects, usage.stored, usage.metadata), (2, 2 * size, None));
    assert_eq!(store.freed_by_removal("a", "vm")?, 0);

    store.commit(C, txn().remove("golden"))?;
    store.split_collection(C, "images", |_| true)?;
    store.commit(C, txn().remove_collection())?;
    assert_eq!(charged(&mut store, ["images", "a", "b"]), [size, BLOCK, 0]);
    store.commit("images", txn().remove("twin"))?;
    store.merge_collection("a", "renamed")?;
    store.commit("b", txn().remove("vm"))?;
    assert_eq!(charged(&mut store, ["images", "renamed", "b"]), [0, size, 0]);
    fails!(store.usage(C), ErrorKind::NoSuchCollection);
    Ok(())
}

#[test]
fn a_renamed_collection_keeps_its_charge_beside_clones_in_others() -> Result {
    let mut store = store();
    store.commit(C, txn().write("golden", 0, noise(1, MIB)))?;
    store.commit("tenant", txn().create_collection().clone_object_from(C, "golden", "vm"))?;
    store.merge_collection(C, "images")?;
    assert_eq!(charged(&mut store, ["images", "tenant"]), [MIB, 0]);
    store.commit("moved", txn().create_collection().rename_from("images", "golden", "golden"))?;
    assert_eq!(charged(&mut store, ["images", "moved", "tenant"]), [0, MIB, 0]);
    Ok(())
}

#[rstest]
#[case::data(txn().write("new", 0, noise(2, 3 * BLOCK)).clone())]
#[case::inline_data((0..9).fold(&mut txn(), |it, nth| it.write([nth], 0, noise(2, 2000))).clone())]
#[case::an_omap(txn().omap_set("old", "key", noise(2, 3 * BLOCK)).clone())]
#[case::an_attribute(txn().attr_set("old", "key", noise(2, 3 * BLOCK)).clone())]
#[case::empty_objects((0..200).fold(&mut txn(), |it, nth| it.touch([nth])).clone())]
#[case::a_change_to_a_clone(txn().clone_object("old", "new").write("old", 0, noise(2, 3 * BLOCK)).clone())]
#[case::a_move(txn().rename_from("other", "large", "large").clone())]
fn a_quota_refuses_every_kind_of_growth_and_no_removal(#[case] growth: Transaction) -> Result {
    let mut store = store();
    store.commit(
        "other",
        txn().create_collection().touch("large").omap_set("large", "k", noise(3, MIB)),
    )?;
    store.commit(C, txn().write("old", 0, noise(1, MIB)).omap_set("old", "early", "counted"))?;
    store.commit(C, txn().set_quota(Some(MIB + 2 * BLOCK)))?;
    let before = store.usage(C)?;
    fails!(store.commit(C, &growth), ErrorKind::OverQuota { .. });
    assert_eq!(store.usage(C)?, before);
    fails!(store.merge_collection("other", C), ErrorKind::OverQuota { .. });

    // Far over its quota, it can still be overwritten, cloned by others, and emptied.
    store
        .commit(C, txn().set_quota(Some(1)).write("old", 0, noise(4, MIB)).write("old", 5, "x"))?;
    store.commit("other", txn().clone_object_from(C, "old", "copy").remove("copy"))?;
    store.commit(C, txn().omap_remove("old", "early").truncate("old", BLOCK))?;
    assert_clean(&mut store);
    store.commit(C, txn().set_quota(Some(GIB)))?;
    store.commit(C, &growth)?;
    assert_clean(&mut store);
    store.commit(C, txn().set_quota(Some(1)))?;
    let names = store.list(C, &bluestore::Query::all())?.items;
    names.iter().try_for_each(|name| store.commit(C, txn().remove(name)))?;
    assert_eq!(store.usage(C)?.charged(), 0);
    store.commit(C, txn().set_quota(None))?;
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_writer_at_its_quota_waits_for_the_space_of_a_removed_snapshot() -> Result {
    let store = Rig::new(32 * MIB).start(&[("step_size", "256k")]);
    store.commit(C, txn().set_quota(Some(9 * MIB)).write("vm", 0, noise(1, 4 * MIB)))?;
    store.commit(C, txn().clone_object("vm", "old").write("vm", 0, noise(2, 4 * MIB)))?;
    fails!(store.commit(C, txn().write("new", 0, noise(3, 4 * MIB))), ErrorKind::OverQuota { .. });
    drop(store.submit(C, txn().remove("old"))?);
    Ok(store.commit(C, txn().write("new", 0, noise(3, 4 * MIB)))?)
}
