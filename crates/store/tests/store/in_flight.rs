//! What readers and later transactions see while commits or reads are held up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::blockdev::sim::Fault;
use bluestore::txn::{Timeline, Tracer};
use bluestore::{ErrorKind, Store};
use parking_lot::Mutex;
use rstest::rstest;

use crate::rig::*;

#[rstest]
fn reads_do_not_wait_behind_a_stalled_commit(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let rig = Rig::with(16 * MIB, commit, BLOCK);
    let (store, old, new) = (rig.start(NO_CACHE), noise(1, MIB), noise(2, 200_000));
    store.commit(C, txn().write("a", 0, old.clone()))?;
    settle(&store);

    let _stall = (rig.stall(), rig.device.hold_writes(|_| true));
    let commit = store.submit(C, txn().write("a", 1000, new.clone()).omap_set("a", "k", "v"))?;
    let expected = patched(&old, 1000, &new);
    assert_holds(&store, "a", &expected);
    assert!(store.read_async(C, "a", 0, MIB).wait()? == expected);
    assert_eq!(omap_keys(&store, "a"), ["k"]);
    assert_eq!(store.statfs()?.stored, MIB);
    assert!(commit.outcome().is_none());
    Ok(())
}

#[test]
fn a_collection_commits_while_another_waits_for_its_data() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(&[]);
    let hold = rig.device.hold_writes(|range| range.end - range.start >= 256 * KIB);
    let slow = store.submit(C, txn().write("a", 0, noise(1, MIB)))?;
    let behind = store.submit(C, txn().touch("b"))?;
    hold.wait();
    store.commit("d", txn().create_collection().write("a", 0, "small"))?;
    assert!(slow.outcome().is_none() && behind.outcome().is_none());
    hold.release();
    Ok(behind.wait()?)
}

#[rstest]
fn a_reused_name_is_never_stale_without_a_cache(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let rig = Rig::with(16 * MIB, commit, BLOCK);
    let mut store = rig.start(NO_CACHE);
    store.commit(C, txn().write("a", 0, "first").omap_set("a", "k", "").write("b", 0, "second"))?;
    settle(&store);

    let stall = rig.stall();
    drop(store.submit(C, txn().rename("a", "moved"))?);
    drop(store.submit(C, txn().remove("b"))?);
    assert!(!store.exists(C, "a")? && !store.exists(C, "b")?);
    drop(store.submit(C, txn().create("a").write("a", 0, "A").write("b", 1, "B"))?);
    let check = |store: &bluestore::Store| {
        assert_holds(store, "a", b"A");
        assert_holds(store, "b", b"\0B");
        assert_holds(store, "moved", b"first");
        assert_eq!((omap_keys(store, "a").len(), omap_keys(store, "moved").len()), (0, 1));
    };
    check(&store);
    drop(stall);
    assert_clean(&mut store);
    settle(&store);
    check(&store);
    Ok(())
}

/// Few keys are removed one by one, and many as a range.
#[rstest]
fn clear_clone_and_remove_see_omap_keys_in_flight(
    #[values(3, 1500)] keys: usize,
    #[values(false, true)] in_one_transaction: bool,
) -> Result {
    let rig = Rig::new(16 * MIB);
    let mut store = rig.start(NO_CACHE);
    let stall = rig.stall();
    let mut work = txn();
    for name in ["cleared", "cloned", "removed"] {
        work.touch(name).omap_set_header(name, "header");
        (0..keys).for_each(|key| _ = work.omap_set(name, key.to_string(), "v"));
    }
    if !in_one_transaction {
        drop(store.submit(C, &std::mem::take(&mut work))?);
    }
    work.omap_clear("cleared").omap_set("cleared", "1", "again");
    drop(store.submit(C, work.clone_object("cloned", "clone").remove("removed"))?);

    assert_eq!(omap_keys(&store, "cleared"), ["1"]);
    assert_eq!(store.omap_get_header(C, "cleared")?, None);
    assert_eq!(omap_keys(&store, "clone").len(), keys);
    drop(stall);
    assert_clean(&mut store);
    assert_eq!(rig.rows(b'M').len(), 1 + 2 * (keys + 1));
    Ok(())
}

#[rstest]
fn a_slow_read_gets_the_object_as_it_was(#[values(Journal, KvLog)] commit: CommitMode) -> Result {
    let rig = Rig::with(4 * MIB, commit, BLOCK);
    let (mut store, old) = (rig.start(&[("max_delay_ms", "0")]), noise(1, 64 * KIB));
    store.commit(C, txn().write("a", 0, old.clone()))?;
    settle(&store);
    // Cached, so that the overwrite below has nothing to read.
    store.read(C, "a", 0, 1)?;

    let hold = rig.device.hold_reads(|range| range.end - range.start > BLOCK);
    let read = store.read_async(C, "a", 0, u64::MAX);
    hold.wait();
    store.commit(C, txn().write("a", 10, "in place"))?;
    store.commit(C, txn().zero("a", BLOCK, 60 * KIB))?;
    let free = store.statfs()?.free;
    store.commit("d", txn().create_collection().write("rest", 0, noise(2, free - 60 * KIB)))?;
    assert_eq!(counter(&store, "deferred_batches"), 0);
    assert_eq!(store.metrics().gauges["releasing_bytes"], 60 * KIB);

    hold.release();
    assert!(read.wait()? == old);
    assert_clean(&mut store);
    settle(&store);
    assert_eq!(store.read(C, "a", 10, 8)?, "in place");
    Ok(())
}

#[test]
fn a_failed_read_fails_only_its_own_call() -> Result {
    let rig = Rig::new(16 * MIB);
    rig.start(&[]).commit(C, txn().write("a", 0, noise(1, BLOCK)))?;
    let store = rig.mount(NO_CACHE);
    rig.device.set_fault_rate(Fault::Read, 1.0);
    let error = fails!(store.read_async(C, "a", 0, 4).wait(), ErrorKind::Device(_));
    assert!(error.to_string().starts_with("read c/a: cannot read the device"), "{error}");
    fails!(store.commit(C, txn().write("a", 1, "x")), ErrorKind::Device(_));
    rig.device.clear_faults();
    assert_holds(&store, "a", &noise(1, BLOCK));
    Ok(())
}

/// A tracer runs after a transaction's space is released, and before the transaction is done.
#[derive(Default)]
struct Gate {
    shut: Mutex<()>,
    reached: AtomicBool,
}

impl Tracer for Gate {
    fn record(&self, _: &Timeline<'_>) {
        self.reached.store(true, SeqCst);
        drop(self.shut.lock());
    }
}

#[rstest]
fn space_that_is_reused_at_once_shows_nothing_of_its_last_deferred_write(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let (rig, gate) = (Rig::with(MIB, commit, BLOCK), Arc::new(Gate::default()));
    let mut options = options(&[]);
    options.engine.tracer = Some(gate.clone());
    let mut store = with_collection(Store::mount_on(rig.parts(), &options)?);
    store.commit(C, txn().write("old", 0, noise(1, BLOCK)))?;
    crate::space::fill(&mut store, "rest")?;

    let (shut, new) = (gate.shut.lock(), noise(2, BLOCK));
    gate.reached.store(false, SeqCst);
    store.commit(C, txn().write("old", 0, "deferred").remove("old"))?;
    eventually("the space was released", || gate.reached.load(SeqCst));
    store.commit(C, txn().write("new", 0, new.clone()))?;
    assert_holds(&store, "new", &new);
    drop(shut);
    settle(&store);
    assert_holds(&store, "new", &new);
    Ok(())
}

#[test]
fn data_leaves_memory_at_its_commit_unless_an_append_may_need_it() -> Result {
    let rig = Rig::with(16 * MIB, Journal, BLOCK);
    let store = rig.start(&[LAZY, NO_CACHE].concat());
    let (whole, padded) = (noise(1, 2 * BLOCK), noise(2, BLOCK + 100));
    store.commit(C, txn().write("whole", 0, whole.clone()))?;
    store.commit(C, txn().write("padded", 0, padded.clone()))?;

    let before = rig.device.stats().bytes_read;
    store.commit(C, txn().write("padded", BLOCK + 100, "more"))?;
    assert_eq!(rig.device.stats().bytes_read, before);
    assert!(store.read(C, "whole", 0, MIB)? == whole);
    assert_eq!(rig.device.stats().bytes_read, before + 2 * BLOCK);
    assert_holds(&store, "padded", &[&padded[..], b"more"].concat());
    Ok(())
}
