use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};

use bluestore_txn::{CommitMode, OpSequencer};
use rstest::rstest;

use crate::rig::*;

#[rstest]
fn callbacks_run_in_commit_order_and_all_before_close_returns(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
) {
    let mut rig = Rig::new(mode);
    rig.options.gather_bytes = 0;
    rig.options.finisher_threads = 3.try_into().unwrap();
    let engine = rig.open();
    let (sequencer, order) = (engine.sequencer(), Arc::new(Mutex::new(Vec::new())));
    for nth in 0..200 {
        let order = order.clone();
        let commit = sequencer.submit(direct("x", nth, 1)).unwrap();
        commit.on_commit(move |outcome| order.lock().unwrap().push((nth, outcome.is_ok())));
    }
    engine.close().unwrap();
    assert_eq!(*order.lock().unwrap(), (0..200).map(|nth| (nth, true)).collect::<Vec<_>>());
}

#[test]
fn a_slow_or_panicking_callback_holds_up_no_commit() {
    let rig = Rig::new(JOURNAL);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let ((go, wait), (report, reported)) = (channel::<()>(), channel());
    sequencer.submit(txn("slow")).unwrap().on_commit(move |_| {
        wait.recv().unwrap();
        panic!("the callback's own bug");
    });
    sequencer
        .submit(deferred("next", 1, 1))
        .unwrap()
        .on_commit(move |outcome| report.send(outcome).unwrap());

    sequencer.drain().unwrap();
    assert!(reported.try_recv().is_err());
    go.send(()).unwrap();
    reported.recv().unwrap().unwrap();
    engine.close().unwrap();
}

#[rstest]
fn a_callback_can_submit_and_wait_under_tiny_throttles(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
) {
    fn chain(sequencer: OpSequencer, left: u8, finished: Sender<()>) {
        sequencer.queue(deferred("waited", 1, left)).unwrap().commit().unwrap();
        let commit = sequencer.submit(deferred("chained", 2, left)).unwrap();
        commit.on_commit(move |_| match left {
            1 => finished.send(()).unwrap(),
            _ => chain(sequencer, left - 1, finished),
        });
    }
    let mut rig = Rig::new(mode);
    (rig.options.throttle_bytes, rig.options.throttle_deferred_bytes) = (1, 1);
    let engine = rig.open();
    let (finished, all_finished) = channel();
    chain(engine.sequencer(), 30, finished);
    all_finished.recv().unwrap();
    engine.close().unwrap();
    assert_eq!((rig.applied(), rig.block(1), rig.block(2)), (60, 1, 1));
}

#[test]
fn a_handle_is_a_future_and_outlives_the_engine() {
    let rig = Rig::new(KV_LOG);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    pollster::block_on(sequencer.submit(txn("awaited")).unwrap()).unwrap();
    assert!(rig.has("awaited"));

    let late = sequencer.submit(txn("late")).unwrap();
    engine.close().unwrap();
    let (report, reported) = channel();
    late.on_commit(move |outcome| report.send(outcome).unwrap());
    reported.try_recv().unwrap().unwrap();
}

#[test]
fn a_callback_may_be_the_last_owner_of_the_engine() {
    let rig = Rig::new(JOURNAL);
    let engine = rig.open();
    let (report, reported) = channel();
    let commit = engine.sequencer().submit(txn("a")).unwrap();
    commit.on_commit(move |_| report.send(engine.close()).unwrap());
    reported.recv().unwrap().unwrap();
    assert!(rig.has("a"));
}

#[test]
fn a_waker_that_panics_keeps_no_other_waiting() {
    struct Panics;
    impl std::task::Wake for Panics {
        fn wake(self: std::sync::Arc<Self>) {
            panic!("a bug in an executor");
        }
    }
    let rig = Rig::new(JOURNAL);
    let (engine, flushes) = (rig.open(), rig.device.hold_flushes());
    let mut commit = engine.sequencer().submit(txn("a")).unwrap();
    let waker = std::sync::Arc::new(Panics).into();
    let mut context = std::task::Context::from_waker(&waker);
    assert!(std::pin::Pin::new(&mut commit).poll(&mut context).is_pending());
    std::thread::scope(|scope| {
        scope.spawn(|| commit.wait().unwrap());
        flushes.wait();
        flushes.release();
    });
    engine.close().unwrap();
}
