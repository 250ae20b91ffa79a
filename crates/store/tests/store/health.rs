//! What a store says of its health.

use std::sync::Arc;

use bluestore::CommitMode::Journal;
use bluestore::ConcernKind::{self, *};
use bluestore::blockdev::sim::Fault;
use bluestore::{BackgroundScrub, Severity, Store};

use crate::rig::*;

fn kinds(store: &Store) -> Vec<ConcernKind> {
    store.health().concerns.iter().map(|concern| concern.kind).collect()
}

fn scrub(store: &Store) {
    store.scrub().for_each(|step| drop(step.unwrap()));
}

#[test]
fn a_failed_read_is_counted_and_remembered_until_a_scrub_finds_nothing() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(NO_CACHE);
    store.commit(C, txn().write("a", 0, noise(1, 9000)))?;
    settle(&store);
    assert_eq!((store.health().status, store.health().last_scrub), (Severity::Ok, None));
    rig.device.fail_next(Fault::Read);
    store.read(C, "a", 0, 1).unwrap_err();
    rig.device.poke(address_of(&store, "a", 0), b"harm")?;
    store.read(C, "a", 0, 1).unwrap_err();
    store.read_async(C, "a", 0, 1).wait().unwrap_err();
    store.commit(C, txn().write("a", 1, "x")).unwrap_err();
    assert_eq!([counter(&store, "read_errors"), counter(&store, "checksum_errors")], [1, 3]);
    store.unmount()?;

    let store = rig.mount(&[]);
    let health = store.health();
    assert!(health.status == Severity::Error && health.concerns[0].message.starts_with("4 reads"));
    scrub(&store);
    store.commit(C, txn().remove("a"))?;
    assert_eq!(kinds(&store), [ChecksumErrors]);
    scrub(&store);
    drop(store);
    let health = rig.mount(&[]).health();
    assert!(health.concerns.is_empty() && health.last_scrub.is_some());
    Ok(())
}

#[test]
fn repairs_slow_requests_and_a_failed_write_are_each_a_concern() -> Result {
    let rig = WholeRig::new(16 * MIB, None, Journal);
    rig.main.poke(0, b"harm")?;
    rig.try_mount(&[("slow_io_ms", "0")])?.unmount()?;
    let store = rig.mount();
    assert_eq!((kinds(&store), store.health().status), (vec![Repairs, SlowIo], Severity::Warning));
    scrub(&store);
    assert_eq!(kinds(&store), []);
    rig.main.set_fault_rate(Fault::Flush, 1.0);
    store.commit(C, txn().touch("a")).unwrap_err();
    assert_eq!(kinds(&store), [Stopped]);
    Ok(())
}

#[test]
fn a_lack_of_space_short_runs_and_a_large_snapshot_are_each_a_concern() -> Result {
    let store = Rig::new(32 * MIB).start(&[]);
    let count = store.statfs()?.free * 19 / 20 / (256 * KIB);
    for nth in 0..count {
        store.commit(C, txn().write(nth.to_string(), 0, noise(nth, 256 * KIB)))?;
    }
    assert_eq!(kinds(&store), [NearlyFull]);
    let snapshot = store.snapshot(C)?;
    (0..count).step_by(2).try_for_each(|nth| store.commit(C, txn().remove(nth.to_string())))?;
    assert_eq!(kinds(&store), [LargeSnapshot]);
    drop(snapshot);
    eventually("the space came back", || kinds(&store) == [Fragmentation]);
    Ok(())
}

#[test]
fn a_background_scrub_goes_on_after_a_remount_and_then_rests() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(NO_CACHE);
    store.commit(C, txn().write("a", 0, noise(1, 3 * MIB)))?;
    settle(&store);
    let (first, last) = (address_of(&store, "a", 0), address_of(&store, "a", 2 * MIB));
    let run = |store: Store, rate: u64, until: &dyn Fn(&Store) -> bool| -> Result {
        let (store, rate) = (Arc::new(store), rate.try_into()?);
        let same = store.clone();
        let scrub = BackgroundScrub::start(move || Ok(same.clone()), Some(rate))?;
        eventually("the scrub came that far", || until(&store));
        drop(scrub);
        Ok(Arc::into_inner(store).unwrap().unmount()?)
    };
    // At this rate it never gets past its first MiB.
    rig.device.poke(first, b"harm")?;
    run(store, 1, &|store| kinds(store) == [ChecksumErrors])?;
    rig.device.poke(last, b"harm")?;
    run(rig.mount(&[]), u64::MAX, &|store| {
        store.health().last_scrub.is_some() && counter(store, "scrub_damaged_blocks") == 1
    })?;

    let (store, asked) = (Arc::new(rig.mount(&[])), std::sync::mpsc::channel());
    let same = store.clone();
    let scrub = BackgroundScrub::start(move || Ok((asked.0.send(()), same.clone()).1), None)?;
    asked.1.recv()?;
    drop(scrub);
    assert_eq!((counter(&store, "scrub_damaged_blocks"), kinds(&store)), (0, vec![ChecksumErrors]));
    Ok(())
}
