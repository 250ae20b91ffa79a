//! Making a store smaller.

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::blockdev::sim::SimDevice;
use bluestore::{Bytes, Compression, ErrorKind, Label, Store};
use rstest::rstest;

use crate::rig::*;

const SIZE: u64 = 48 * MIB;
const SMALL: u64 = 24 * MIB + 4 * BLOCK;

type Contents = Vec<(&'static str, String, Bytes)>;

/// Every kind of data, all past [`SMALL`].
fn populate(store: &Store) -> Result {
    store.commit(C, txn().write("filler", 0, noise(9, 22 * MIB)))?;
    let mut change = txn();
    change.write("disk", 0, noise(1, MIB)).write("small", 100, noise(2, 9000));
    change.set_compression(Some(Compression::Lz4)).write("log", 0, text(3, MIB));
    for name in ["disk", "small", "log"] {
        change.clone_object(name, format!("{name}@1")).write(name, 5000, noise(4, 5000));
    }
    store.commit(C, change.clone_range("disk", 0, 64 * KIB, "disk", 128 * KIB))?;
    store.commit("other", txn().create_collection().clone_object_from(C, "disk", "copy"))?;
    Ok(store.commit(C, txn().remove("filler"))?)
}

fn contents(store: &Store) -> Result<Contents> {
    let all = [C, "other"]
        .into_iter()
        .flat_map(|it| names(store, it).into_iter().map(move |name| (it, name)));
    all.map(|(it, name)| Ok((it, name.clone(), store.read(it, name, 0, u64::MAX)?))).collect()
}

fn populated(db_size: Option<u64>, commit: CommitMode) -> Result<(WholeRig, Contents, u64)> {
    let rig = WholeRig::new(SIZE, db_size, commit);
    let store = rig.mount();
    populate(&store)?;
    assert!(address_of(&store, "disk@1", MIB - 1) > SMALL || db_size.is_some());
    store.drain()?;
    let (contents, used) = (contents(&store)?, allocated(&store));
    store.unmount()?;
    Ok((rig, contents, used))
}

fn shrink(rig: &WholeRig, size: u64) -> bluestore::Result<()> {
    Store::shrink_on(|| Ok(rig.parts()), size, &options(&[("cache_size", "32M")]), drop)
}

/// With a main device that ends at [`SMALL`].
fn cut_off(rig: &WholeRig) -> Result<WholeRig> {
    let main = SimDevice::new(SMALL, 1);
    main.poke(0, &rig.main.peek(0, SMALL as usize)?)?;
    Ok(WholeRig { main: main.into(), db: rig.db.clone() })
}

#[test]
fn a_reserve_that_lay_past_the_end_is_forgotten() -> Result {
    let rig = WholeRig::new(SIZE, None, Journal);
    let store = rig.mount();
    store.commit(C, txn().write("filler", 0, noise(9, 22 * MIB)))?;
    for nth in 0..40 {
        store.commit(C, txn().touch("table").omap_set("table", "key", noise(nth, 16 * KIB)))?;
    }
    store.commit(C, txn().remove("filler"))?;
    rig.kill(store);
    shrink(&rig, SMALL)?;
    assert_clean(&mut cut_off(&rig)?.mount());
    Ok(())
}

#[rstest]
#[case(None, Journal)]
#[case(None, KvLog)]
#[case(Some(16 * MIB), Journal)]
fn all_data_moves_stays_shared_and_the_store_can_grow_again(
    #[case] db_size: Option<u64>,
    #[case] commit: CommitMode,
) -> Result {
    let (rig, before, used) = populated(db_size, commit)?;
    shrink(&rig, SMALL)?;
    rig.main.poke(SMALL, &noise(0, SIZE - SMALL))?;
    let mut store = rig.mount();
    assert_eq!((store.label().size, allocated(&store)), (SMALL, used));
    assert_clean(&mut store);
    assert_eq!(store.expand()?, SIZE - SMALL);
    crate::full::fill_beside_metadata(&mut store, "rest")?;
    store.commit(C, txn().remove("rest"))?;
    assert!(contents(&store)? == before);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn so_it_does_with_larger_units(#[values(4 * BLOCK, 16 * BLOCK)] unit: u64) -> Result {
    let rig = Rig::with(SIZE, KvLog, unit);
    let store = rig.start(&[]);
    populate(&store)?;
    store.drain()?;
    let before = (contents(&store)?, allocated(&store));
    store.unmount()?;
    Store::shrink_on(|| Ok(rig.parts()), 8 * MIB, &options(&[]), drop)?;
    rig.device.poke(8 * MIB, &noise(0, SIZE - 8 * MIB))?;
    let mut store = rig.mount(&[]);
    assert!((contents(&store)?, allocated(&store)) == before);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_size_that_cannot_be_is_refused() -> Result {
    let (rig, before, _) = populated(None, Journal)?;
    fails!(shrink(&rig, SIZE + MIB), ErrorKind::BadValue { .. });
    fails!(shrink(&rig, MIB), ErrorKind::BadValue { .. });
    fails!(shrink(&rig, Label::read(&*rig.main)?.data().start + MIB), ErrorKind::NoSpace { .. });
    let store = rig.mount();
    assert!(store.label().size == SIZE && contents(&store)? == before);
    Ok(())
}

/// `BLUESTORE_FULL_SWEEP=1` cuts far more often.
#[test]
fn a_cut_leaves_a_whole_store_that_can_be_shrunk_again() -> Result {
    let cut = |steps: u64| -> Result<u64> {
        let (rig, contents_before, _) = populated(None, Journal)?;
        let before = rig.main.power().steps();
        rig.main.power().cut_after(steps);
        drop(shrink(&rig, SMALL));
        let taken = rig.main.power().steps() - before;
        rig.main.power_cycle();
        assert_clean(&mut rig.mount());
        shrink(&rig, SMALL)?;
        let mut store = cut_off(&rig)?.mount();
        assert!(contents(&store)? == contents_before, "cut at {steps}");
        assert_clean(&mut store);
        Ok(taken)
    };
    let cuts = if std::env::var_os("BLUESTORE_FULL_SWEEP").is_some() { 200 } else { 8 };
    let all = cut(u64::MAX)?;
    (1..cuts).try_for_each(|nth| cut(all * nth / cuts).map(drop))
}
