//! Learning of a commit, and what the background threads owe to it.

use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Waker};

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::blockdev::sim::Fault;
use bluestore::txn::Error::Poisoned;
use bluestore::{ErrorKind, Store};
use rstest::rstest;

use crate::rig::*;

#[rstest]
fn wait_await_and_callback_report_only_what_is_durable(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let rig = Rig::with(16 * MIB, commit, BLOCK);
    let store = rig.start(&[]);
    let stall = rig.stall();
    let [waited, awaited, called] =
        ["a", "b", "c"].map(|name| store.submit(C, txn().write(name, 0, name)).unwrap());
    let (sender, calls) = mpsc::channel();
    called.on_commit(move |outcome| sender.send(outcome).unwrap());
    let mut awaited = pin!(awaited);
    stall.0.wait();
    assert!(waited.outcome().is_none() && calls.try_recv().is_err());
    assert!(awaited.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());

    drop(stall);
    pollster::block_on(awaited)?;
    waited.outcome().expect("it came before the awaited one")?;
    waited.wait()?;
    Ok(calls.recv()??)
}

#[test]
fn callbacks_run_in_order_and_a_slow_one_delays_no_commit() -> Result {
    let store = store();
    let (release, released) = mpsc::channel::<()>();
    store.submit(C, txn().touch("a"))?.on_commit(move |_| _ = released.recv());
    let (sender, calls) = mpsc::channel();
    for nth in 0..100 {
        let sender = sender.clone();
        let len = if nth % 3 == 0 { 128 * KIB } else { 1 };
        let commit = store.submit(C, txn().write("a", 0, noise(nth, len)))?;
        commit.on_commit(move |outcome| sender.send(outcome.map(|()| nth)).unwrap());
    }
    store.commit(C, txn().touch("b"))?;
    assert!(calls.try_recv().is_err());
    drop((release, sender));
    assert!(calls.iter().map(|call| call.unwrap()).eq(0..100));
    Ok(())
}

#[rstest]
fn callbacks_can_submit_and_wait_under_tiny_throttles(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    fn chain(store: Arc<Store>, nth: u64, done: mpsc::Sender<()>) {
        if nth == 50 {
            return done.send(()).unwrap();
        }
        store.commit(C, txn().write("a", 2 * nth, "x")).unwrap();
        let commit = store.submit(C, txn().write("a", 2 * nth + 1, "y")).unwrap();
        commit.on_commit(move |_| chain(store, nth + 1, done));
    }
    let tiny = [LAZY, &[("throttle_bytes", "1"), ("throttle_deferred_bytes", "1")]].concat();
    let store = Arc::new(AnyRig::with(16 * MIB, commit, BLOCK).start(&tiny));
    let (done, finished) = mpsc::channel();
    chain(store.clone(), 0, done);
    finished.recv()?;
    assert_holds(&store, "a", "xy".repeat(50).as_bytes());
    Ok(())
}

#[rstest]
fn a_lone_deferred_write_gets_to_its_place(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(false, true)] among_large_writes: bool,
) -> Result {
    let rig = Rig::with(16 * MIB, commit, BLOCK);
    let store = rig.start(&[]);
    store.commit(C, txn().write("a", 0, noise(1, BLOCK)))?;
    store.commit(C, txn().write("a", 0, "new"))?;
    assert_eq!(counter(&store, "write_in_place"), 1);
    let address = address_of(&store, "a", 0);
    eventually("the write is in place and its row gone", || {
        if among_large_writes {
            store.commit(C, txn().write("large", 0, noise(1, 128 * KIB))).unwrap();
        }
        rig.device.peek(address, 3).unwrap() == b"new" && rig.rows(b'L').is_empty()
    });
    Ok(())
}

#[rstest]
fn a_failed_write_or_flush_poisons_the_store_until_it_is_mounted_again(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(Fault::Write, Fault::NoSpace, Fault::Flush)] fault: Fault,
) -> Result {
    let rig = Rig::with(16 * MIB, commit, BLOCK);
    let store = rig.start(&[]);
    store.commit(C, txn().write("safe", 0, "acknowledged"))?;
    store.drain()?;
    rig.device.fail_next(fault);
    let failed = store.commit(C, txn().write("b", 0, noise(1, BLOCK)));
    let error = fails!(failed, ErrorKind::Engine(Poisoned(_)));
    assert_eq!(error.is_no_space(), fault == Fault::NoSpace);
    fails!(store.submit(C, txn().touch("c")), ErrorKind::Engine(Poisoned(_)));
    fails!(store.read(C, "b", 0, 1), ErrorKind::Engine(Poisoned(_)));
    fails!(store.unmount(), ErrorKind::Engine(Poisoned(_)));

    rig.device.restart_process();
    let mut store = rig.mount(&[]);
    assert_holds(&store, "safe", b"acknowledged");
    assert_clean(&mut store);
    Ok(())
}

#[rstest::rstest]
fn a_refusal_waits_for_the_change_that_it_rests_on(#[values(C, "other")] target: &str) -> Result {
    let rig = Rig::new(8 * MIB);
    let store = rig.start(LAZY);
    store.commit(C, txn().touch("o"))?;
    store.commit("other", txn().create_collection())?;
    let removal = store.submit_lazily(C, txn().remove("o"))?;
    let refused = store.commit(target, txn().clone_object_from(C, "o", "p"));
    fails!(refused, bluestore::ErrorKind::NoSuchObject);
    assert!(removal.outcome().is_some());

    let flushes = rig.device.stats().flushes;
    store.sync(C)?;
    assert_eq!(rig.device.stats().flushes, flushes);
    Ok(())
}
