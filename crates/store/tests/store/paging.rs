//! Listings are sorted, paged and bounded.

use bluestore::Query;

use crate::rig::*;

#[test]
fn names_and_keys_of_any_bytes_list_in_byte_order() -> Result {
    let mut sorted = vec![vec![]];
    for byte in 0..=255 {
        sorted.extend([vec![byte], vec![byte, 0], vec![byte, 0, 0], vec![byte, 255]]);
    }
    let mut shuffled = sorted.clone();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);

    // Half are in the key-value store and half in flight, so that a listing joins the two.
    let rig = Rig::new(16 * MIB);
    let store = rig.start(&[]);
    let [stored, in_flight] = [0, 1].map(|half| {
        let mut fill = txn();
        for name in shuffled.iter().skip(half).step_by(2) {
            fill.touch(name).touch("").omap_set("", name, "").attr_set("", name, "");
        }
        fill
    });
    store.commit(C, &stored)?;
    store.drain()?;
    let _stall = rig.stall();
    drop(store.submit(C, &in_flight)?);

    let query = || Query::all().limit(7);
    let names = query().items(|query| store.list(C, query));
    assert_eq!(names.collect::<Result<Vec<_>, _>>()?, sorted);
    let omap = query().items(|query| store.omap_list(C, "", query));
    assert!(omap.map(|entry| entry.unwrap().0).eq(sorted.clone()));
    let attributes = query().items(|query| store.attr_list(C, "", query));
    assert!(attributes.map(|entry| entry.unwrap().0).eq(sorted));
    Ok(())
}

#[test]
fn a_query_keeps_its_bounds_from_page_to_page() -> Result {
    let store = store();
    store.commit(C, txn().touch("a").touch("b").touch("c").touch("d").touch("e").touch("f"))?;
    let first = store.list(C, &Query::all().starting_at("b").before("f").limit(2))?;
    assert_eq!(first.items, [b"b", b"c"]);
    let last = store.list(C, &first.next.unwrap())?;
    assert_eq!(last.items, [b"d", b"e"]);
    assert_eq!(last.next, None);
    for nothing in [Query::all().before(""), Query::all().starting_at("e").before("b")] {
        assert!(store.list(C, &nothing)?.items.is_empty());
    }
    assert_eq!(store.list(C, &Query::all().limit(0))?.items, [b"a"]);
    Ok(())
}

#[test]
fn a_page_of_large_values_ends_early() -> Result {
    let (store, mut fill) = (store(), txn());
    fill.touch("a");
    for key in 0..10 {
        fill.omap_set("a", [key], noise(1, MIB));
    }
    store.commit(C, &fill)?;
    assert_eq!(store.omap_list(C, "a", &Query::all())?.items.len(), 4);
    assert_eq!(omap_keys(&store, "a").len(), 10);
    Ok(())
}

#[test]
fn extents_come_whole_and_in_pages() -> Result {
    let store = store();
    let runs = [0..BLOCK, 200 * KIB..900 * KIB, GIB..GIB + BLOCK, 8 << 40..(8 << 40) + 5];
    for run in &runs {
        store.commit(C, txn().write("a", run.start, noise(1, run.end - run.start)))?;
    }
    assert_eq!(store.extents(C, "a", 0..u64::MAX, 2)?, runs[..2]);
    assert_eq!(store.extents(C, "a", runs[1].end..u64::MAX, usize::MAX)?, runs[2..]);
    assert_eq!(store.extents(C, "a", 10..201 * KIB, 9)?, [10..BLOCK, 200 * KIB..201 * KIB]);
    Ok(())
}
