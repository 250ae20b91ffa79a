use std::sync::mpsc::channel;

use bluestore_blockdev::sim::{Fault, Unflushed};
use bluestore_kvstore::{Access, KvStore};
use bluestore_txn::{CommitMode, Engine, Error};
use rstest::rstest;

use crate::rig::*;

#[rstest]
fn a_failed_write_or_flush_poisons_and_a_reopen_recovers(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
    #[values(Fault::Write, Fault::Flush)] fault: Fault,
    #[values(0, 1 << 20)] gather_bytes: u64,
) {
    let mut rig = Rig::new(mode);
    rig.options.gather_bytes = gather_bytes;
    let engine = rig.open();
    let (sequencer, bystander) = (engine.sequencer(), engine.sequencer());
    sequencer.submit(direct("before", 1, 1)).unwrap().wait().unwrap();

    rig.device.fail_next(fault);
    let error = sequencer.submit(direct("failed", 2, 2)).unwrap().wait().unwrap_err();
    assert!(
        matches!(&error, Error::Poisoned(cause) if matches!(**cause, Error::Device(_))),
        "{error}"
    );
    let flushes = rig.device.stats().flushes;
    assert!(matches!(bystander.submit(txn("after")), Err(Error::Poisoned(_))));
    assert!(matches!(engine.close(), Err(Error::Poisoned(_))));
    assert_eq!(rig.device.stats().flushes, flushes, "a failed flush is never tried again");

    rig.device.power_cycle_with(Unflushed::Lost);
    let engine = rig.open();
    assert!(rig.has("before") && rig.block(1) == 1 && !rig.has("failed") && !rig.has("after"));
    engine.sequencer().submit(txn("again")).unwrap().wait().unwrap();
}

#[rstest]
fn every_kind_of_waiter_gets_the_error(#[values(KV_LOG, JOURNAL)] mode: CommitMode) {
    let mut rig = Rig::new(mode);
    rig.options.throttle_bytes = 10_000;
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let flushes = rig.device.hold_flushes();
    let (report, reported) = channel();
    sequencer
        .submit(direct("called", 1, 1))
        .unwrap()
        .on_commit(move |outcome| report.send(outcome).unwrap());
    let waited = sequencer.submit(direct("waited", 2, 2)).unwrap();
    flushes.wait();

    std::thread::scope(|scope| {
        let waiters = [
            scope.spawn(|| waited.wait()),
            scope.spawn(|| engine.drain()),
            scope.spawn(|| sequencer.submit(txn("throttled")).map(drop)),
        ];
        eventually("a submitter is throttled", || counter(&engine, "throttle_waits") == 1);
        rig.device.power().cut();
        for waiter in waiters {
            assert!(matches!(waiter.join().unwrap(), Err(Error::Poisoned(_))));
        }
    });
    assert!(matches!(reported.recv().unwrap(), Err(Error::Poisoned(_))));
}

#[rstest]
fn a_panic_below_poisons_whichever_thread_meets_it(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
    #[values(false, true)] lead: bool,
) {
    let rig = Rig::new(mode);
    let engine = rig.open();
    rig.kv.set_hook(|access| if access == Access::Submit { panic!("a bug below") } else { Ok(()) });
    let sequencer = engine.sequencer();
    let queued = sequencer.queue(txn("a")).unwrap();
    // The journal acknowledges before the key-value store sees the batch.
    drop(if lead { queued.commit() } else { queued.start().wait() });
    let error = engine.close().unwrap_err();
    assert!(
        matches!(&error, Error::Poisoned(cause) if matches!(**cause, Error::WorkerPanicked(_))),
        "{error}"
    );
}

#[test]
fn a_refused_release_poisons() {
    let rig = Rig::new(KV_LOG);
    let refuse = |_: &[_]| Err("freed twice".into());
    let engine =
        Engine::open(rig.device.clone(), rig.kv.clone(), rig.commit.clone(), &rig.options, refuse)
            .unwrap();
    let mut remove = txn("remove");
    remove.release(extent(1));
    drop(engine.sequencer().submit(remove).unwrap());
    assert!(engine.close().unwrap_err().to_string().contains("freed twice"));
}

#[test]
fn rows_that_a_killed_process_left_unsynced_are_durable_after_an_open() {
    for seed in 0..10 {
        let rig = Rig::new(KV_LOG);
        rig.kv.submit(txn("unsynced").batch_mut()).unwrap();
        rig.crash(rig.open(), Unflushed::Lost, seed);
        assert!(rig.has("unsynced"));
    }
}

#[rstest]
fn merges_that_do_not_suit_each_other_spoil_their_key_and_nothing_else(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
    #[values(false, true)] crashes: bool,
) {
    let rig = Rig::new(mode);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    for (key, lengths) in [("one", &[8][..]), ("other", &[16]), ("both", &[8, 24])] {
        let mut uneven = txn(key);
        lengths.iter().for_each(|&len| uneven.batch_mut().merge(SUMS, b"k", &vec![1; len]));
        sequencer.submit(uneven).unwrap().wait().unwrap();
    }
    if crashes {
        rig.crash(engine, Unflushed::Lost, 0)
    } else {
        engine.close().unwrap()
    }

    rig.open().sequencer().submit_and_drain(txn("after")).unwrap();
    assert_eq!(rig.applied(), 4);
    assert!(matches!(rig.kv.get(SUMS, b"k"), Err(bluestore_kvstore::Error::BadMerge { .. })));

    // As in a mount that only reads.
    let copy = bluestore_kvstore::CopyOnWriteKv::new(rig.kv.clone());
    let mut another = txn("in the copy");
    another.batch_mut().merge(SUMS, b"k", &[1; 8]);
    copy.submit(another.batch_mut()).unwrap();
    assert!(copy.get(SUMS, b"k").is_err() && copy.get(ROWS, b"in the copy").unwrap().is_some());
}
