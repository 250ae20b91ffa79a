use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bluestore_kvstore::Access;
use bluestore_txn::{CommitMode, Error};
use rstest::rstest;

use crate::rig::*;

#[rstest]
fn a_sequencer_commits_in_order_when_io_ends_out_of_order_while_another_goes_on(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
    #[values(false, true)] sync_submit: bool,
) {
    let mut rig = Rig::new(mode);
    (rig.options.gather_bytes, rig.options.sync_submit) = (0, sync_submit);
    let engine = rig.open();
    let (slow, other) = (engine.sequencer(), engine.sequencer());

    let hold = rig.device.hold_writes(|bytes| bytes == extent(1));
    let later = [direct("first", 1, 1), direct("second", 2, 2), txn("third")];
    let commits = later.map(|txn| slow.submit(txn).unwrap());
    hold.wait();
    eventually("the second write lands", || rig.block(2) == 2);
    other.submit(direct("other", 3, 3)).unwrap().wait().unwrap();
    other.drain().unwrap();

    assert!(rig.has("other"));
    assert!(commits.iter().all(|commit| commit.outcome().is_none()));
    assert!(!rig.has("second") && !rig.has("third"));

    hold.release();
    commits[2].wait().unwrap();
    assert!(commits.iter().all(|commit| matches!(commit.outcome(), Some(Ok(())))));
    engine.close().unwrap();
    assert_eq!(rig.applied(), 4);
}

#[rstest]
fn data_is_flushed_before_its_batch_is_handed_over(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
    #[values(0, 1 << 20)] gather_bytes: u64,
) {
    let mut rig = Rig::new(mode);
    (rig.options.gather_bytes, rig.options.sync_submit) = (gather_bytes, true);
    let engine = rig.open();
    let (device, too_early) = (rig.device.clone(), Arc::new(AtomicBool::new(false)));
    let seen = too_early.clone();
    rig.kv.set_hook(move |access| {
        let safe = device.peek(4096, 1).unwrap() == [7] && device.is_flushed(extent(1));
        seen.fetch_or(access == Access::Submit && !safe, Ordering::SeqCst);
        Ok(())
    });

    engine.sequencer().submit(direct("a", 1, 7)).unwrap().wait().unwrap();
    engine.close().unwrap();
    assert!(rig.has("a") && !too_early.load(Ordering::SeqCst));
}

#[test]
fn sync_submit_hands_over_at_once_only_what_overtakes_nothing() {
    let mut rig = Rig::new(KV_LOG);
    rig.options.sync_submit = true;
    let engine = rig.open();
    let (busy, free) = (engine.sequencer(), engine.sequencer());

    let flushes = rig.device.hold_flushes();
    drop(busy.submit(direct("data", 1, 1)).unwrap());
    flushes.wait();
    drop(busy.submit(txn("behind")).unwrap());
    let ahead = free.submit(txn("ahead")).unwrap();
    assert!(rig.has("ahead") && !rig.has("behind") && ahead.outcome().is_none());

    flushes.release();
    engine.drain().unwrap();
    assert_eq!((rig.applied(), counter(&engine, "sync_submits")), (3, 1));
}

#[rstest]
fn what_queues_during_a_flush_commits_as_one_group_of_joined_writes(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
) {
    let mut rig = Rig::new(mode.clone());
    if mode == JOURNAL {
        rig.commit = CommitMode::Journal { ring: 1 << 20..MARK, mark: MARK };
    }
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let before = rig.device.stats();

    let hold = rig.device.hold_writes(|bytes| bytes == extent(0));
    drop(sequencer.submit(direct("leader", 0, 1)).unwrap());
    hold.wait();
    let commits: Vec<_> =
        (10..30).map(|block| sequencer.submit(direct("x", block, 2)).unwrap()).collect();
    hold.release();
    commits[19].wait().unwrap();

    let (after, records) = (rig.device.stats(), counter(&engine, "journal_records"));
    assert_eq!(counter(&engine, "groups"), 2);
    assert_eq!(after.writes - before.writes - records, 2);
    assert!(after.flushes - before.flushes <= 2);
}

#[rstest]
fn only_callers_who_wait_are_waited_for(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
    #[values(true, false)] awaited: bool,
) {
    let rig = Rig::new(mode);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let submit = |mut txn: bluestore_txn::Transaction| {
        awaited.then(|| txn.set_haste(bluestore_txn::Haste::Awaited));
        sequencer.submit(txn).unwrap()
    };

    // Two callers are out of step: the second comes during the first one's flush.
    let flushes = rig.device.hold_flushes();
    let first = submit(direct("first", 1, 1));
    flushes.wait();
    let second = submit(txn("second"));
    // The wait for the first to come back is half as long as this flush.
    std::thread::sleep(std::time::Duration::from_secs(4));
    flushes.release();
    first.wait().unwrap();
    std::thread::sleep(std::time::Duration::from_millis(500));
    submit(txn("first again")).wait().unwrap();
    second.wait().unwrap();
    assert_eq!(counter(&engine, "groups"), if awaited { 2 } else { 3 });
}

#[rstest]
fn a_caller_who_waits_does_its_own_large_writes(#[values(KV_LOG, JOURNAL)] mode: CommitMode) {
    let mut rig = Rig::new(mode);
    rig.options.gather_bytes = 0;
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let [waited, dropped] = [1, 2].map(|nth| sequencer.queue(direct("x", nth, 7)).unwrap());
    settle(&engine);
    assert!(rig.device.peek(4096, 8192).unwrap() != [7; 8192]);
    drop(dropped);
    waited.commit().unwrap();
    sequencer.drain().unwrap();
    assert_eq!([1, 2].map(|block| rig.block(block)), [7, 7]);
}

#[test]
fn all_that_is_written_during_a_flush_shares_the_next() {
    let mut rig = Rig::new(JOURNAL);
    // So low that any transaction is worth a write of its own.
    rig.options.throttle_bytes = 64 << 10;
    let engine = rig.open();
    let (sequencer, before) = (engine.sequencer(), rig.device.stats().flushes);

    let flushes = rig.device.hold_flushes();
    drop(sequencer.submit(direct("first", 0, 1)).unwrap());
    flushes.wait();
    let commits = [1, 2, 3].map(|nth| {
        let commit = sequencer.submit(direct("later", nth, 1)).unwrap();
        eventually("it is written", || counter(&engine, "journal_records") == 1 + nth);
        commit
    });
    flushes.let_through();
    eventually("the next flush begins", || counter(&engine, "groups") == 1 && flushes.held() == 1);
    assert!(commits.iter().all(|commit| commit.outcome().is_none()));
    flushes.release();
    commits[1].wait().unwrap();

    // The third may have been leaving the write stage just as the flush began.
    commits[2].wait().unwrap();
    let joined = counter(&engine, "groups_joined");
    assert!(joined >= 1);
    assert_eq!(rig.device.stats().flushes - before, 4 - joined);
    engine.close().unwrap();
    assert_eq!(rig.applied(), 4);
}

#[rstest]
fn a_lone_writer_commits_in_its_own_thread_with_one_flush(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
) {
    let rig = Rig::new(mode);
    let engine = rig.open();
    let (sequencer, before) = (engine.sequencer(), rig.device.stats().flushes);
    for block in 0..50 {
        sequencer.queue(direct("x", block, 1)).unwrap().commit().unwrap();
    }
    assert_eq!(rig.device.stats().flushes - before, 50);
    // A kv_sync thread that is just waking may take a group now and then.
    assert!(counter(&engine, "groups_led_by_submitter") > 0);
}

#[test]
fn bad_extents_are_refused_and_the_engine_goes_on() {
    let rig = Rig::new(JOURNAL);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    for (offset, len) in
        [(1, 4096), (0, 100), (0, 0), (2 << 20, 4096), (RING.start, 4096), (u64::MAX - 4095, 4096)]
    {
        let mut bad = txn("bad");
        bad.write_deferred(offset, vec![0; len].into());
        assert!(matches!(sequencer.submit(bad), Err(Error::BadExtent(_))), "{offset}+{len}");
    }
    let mut twice = direct("bad", 1, 1);
    twice.write_direct(0, vec![0; 8192].into());
    assert!(matches!(sequencer.submit(twice), Err(Error::OverlappingWrites { offset: 4096, .. })));
    for letter in *b"JKL" {
        let mut bad = txn("bad");
        bad.batch_mut().remove(bluestore_kvstore::Prefix::new(letter), b"head");
        assert!(matches!(sequencer.submit(bad), Err(Error::ReservedPrefix(_))));
    }
    let mut bad = txn("bad");
    bad.batch_mut().merge(ROWS, b"has no operator", b"");
    assert!(matches!(sequencer.submit(bad), Err(Error::Kv(_))));

    drop(sequencer.submit(txn("good")).unwrap());
    engine.close().unwrap();
    assert!(rig.has("good") && !rig.has("bad"));
    assert!(matches!(sequencer.submit(txn("late")), Err(Error::Closed)));
}
