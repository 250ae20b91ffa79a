use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bluestore_blockdev::sim::Unflushed;
use bluestore_blockdev::{FileDevice, FileOptions};
use bluestore_txn::{CommitMode, Engine};
use rstest::rstest;

use crate::rig::*;

#[rstest]
fn a_committed_deferred_write_that_never_reached_its_place_is_replayed_once(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
) {
    let rig = Rig::new(mode);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    drop(sequencer.submit(deferred("older", 5, 1)).unwrap());
    sequencer.submit(deferred("newer", 5, 2)).unwrap().wait().unwrap();
    rig.crash(engine, Unflushed::Lost, 0);
    assert_eq!(rig.block(5), 0);

    let engine = rig.open();
    assert_eq!((rig.block(5), counter(&engine, "deferred_replayed")), (2, 2));
    rig.crash(engine, Unflushed::Lost, 0);

    let engine = rig.open();
    assert_eq!((rig.block(5), counter(&engine, "deferred_replayed")), (2, 0));
    assert_eq!((rig.deferred_rows(), rig.applied()), (0, 2));
}

#[rstest]
fn a_lone_deferred_write_finishes_by_itself(#[values(KV_LOG, JOURNAL)] mode: CommitMode) {
    let mut rig = Rig::new(mode);
    rig.options.max_delay = Duration::from_millis(2);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let commit = sequencer.submit(deferred("a", 5, 1)).unwrap();
    eventually("it is done", || sequencer.done() == commit.seq());
    assert_eq!((rig.block(5), rig.deferred_rows()), (1, 0));
}

#[test]
fn a_batch_starts_at_its_count_and_joins_neighbours() {
    let mut rig = Rig::new(KV_LOG);
    rig.options.deferred_batch_ops = 4.try_into().unwrap();
    let engine = rig.open();
    let sequencer = engine.sequencer();
    for (block, fill) in [(3, 1), (1, 2), (2, 3), (3, 4)] {
        assert_eq!(rig.device.stats().writes, 0);
        sequencer.submit(deferred("x", block, fill)).unwrap().wait().unwrap();
    }
    eventually("the batch lands", || rig.block(1) == 2);
    assert_eq!((rig.block(2), rig.block(3), rig.device.stats().writes), (3, 4, 1));
}

#[rstest]
fn a_row_stays_until_its_write_is_flushed(#[values(KV_LOG, JOURNAL)] mode: CommitMode) {
    let rig = Rig::new(mode);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let write = rig.device.hold_writes(|bytes| bytes == extent(5));
    drop(sequencer.submit(deferred("a", 5, 1)).unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| sequencer.drain().unwrap());
        write.wait();
        let flushes = rig.device.hold_flushes();
        write.release();
        flushes.wait();
        assert_eq!(rig.deferred_rows(), 1);
    });
    assert!(rig.deferred_rows() == 0 && rig.device.is_flushed(extent(5)));
}

#[rstest]
fn space_is_released_only_after_earlier_deferred_writes_and_its_discard(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
) {
    let mut rig = Rig::new(mode);
    rig.options.discard = true;
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let (write, discards) =
        (rig.device.hold_writes(|bytes| bytes == extent(5)), rig.device.hold_discards());
    drop(sequencer.submit(deferred("write", 5, 1)).unwrap());
    let mut remove = txn("remove");
    remove.release(extent(5));
    sequencer.submit(remove).unwrap().wait().unwrap();

    settle(&engine);
    assert_eq!((discards.held(), rig.released(), engine.releasing_bytes()), (0, vec![], 4096));
    write.release();
    std::thread::scope(|scope| {
        scope.spawn(|| sequencer.drain().unwrap());
        discards.wait();
        assert_eq!((rig.deferred_rows(), rig.released()), (0, vec![]));
        discards.release();
    });
    assert_eq!((rig.released(), engine.releasing_bytes()), (vec![extent(5)], 0));
}

#[rstest]
fn a_pin_holds_back_later_overwrites_and_releases_but_not_commits(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
) {
    let rig = Rig::new(mode);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let earlier = sequencer.submit(deferred("earlier", 4, 1)).unwrap();
    let pin = sequencer.pin();
    let mut remove = txn("remove");
    remove.release(extent(6));
    drop(sequencer.submit(remove).unwrap());
    sequencer.submit(deferred("later", 5, 1)).unwrap().wait().unwrap();

    sequencer.drain_to(earlier.seq()).unwrap();
    settle(&engine);
    assert_eq!((rig.block(4), rig.block(5), rig.released()), (1, 0, vec![]));
    drop(pin);
    sequencer.drain().unwrap();
    assert_eq!((rig.block(5), rig.released()), (1, vec![extent(6)]));
}

#[rstest]
fn a_flood_of_deferred_writes_gets_through_a_queue_of_depth_one(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
) {
    let mut rig = Rig::new(mode);
    rig.options.throttle_deferred_bytes = 64 << 10;
    rig.options.finalize_threads = NonZeroUsize::new(2).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(2 << 20).unwrap();
    let mut shallow = FileOptions::default();
    shallow.queue_depth = NonZeroUsize::MIN;
    let device = Arc::new(FileDevice::open(&file, &shallow).unwrap());
    let engine =
        Engine::open(device, rig.kv.clone(), rig.commit.clone(), &rig.options, |_| Ok(())).unwrap();

    std::thread::scope(|scope| {
        for lane in 0..4 {
            let sequencer = engine.sequencer();
            scope.spawn(move || {
                for round in 0..200 {
                    drop(
                        sequencer
                            .submit(deferred("x", lane * 20 + round % 10 * 2, round as u8))
                            .unwrap(),
                    );
                }
            });
        }
    });
    engine.close().unwrap();
    assert_eq!((rig.applied(), rig.deferred_rows()), (800, 0));
    let bytes = std::fs::read(&file).unwrap();
    assert!((0..40).all(|nth| bytes[nth * 8192] == 190 + nth as u8 % 10));
}

#[rstest]
fn a_patch_commits_only_what_changes_and_replay_keeps_the_rest_of_its_sector(
    #[values(KV_LOG, JOURNAL)] mode: CommitMode,
    #[values(Unflushed::Lost, Unflushed::Kept)] fate: Unflushed,
) {
    let rig = Rig::new(mode);
    let (engine, mut bytes) = (rig.open(), vec![1; 3 * 4096]);
    let (sequencer, mut first) = (engine.sequencer(), txn("first"));
    first.write_direct(4096, bytes.clone().into());
    sequencer.submit_and_drain(first).unwrap();
    for (changed, committed) in [(10..20, 512), (1000..1100, 1024), (4000..8200, 5120)] {
        bytes[changed.clone()].fill(2);
        let mut patch = bluestore_txn::Transaction::new();
        let on_device = 4096 + changed.start as u64..4096 + changed.end as u64;
        patch.patch_deferred(4096, bytes.clone().into(), on_device);
        assert_eq!(patch.row_bytes(), committed);
        sequencer.submit(patch).unwrap().wait().unwrap();
    }
    rig.crash(engine, fate, 0);
    assert_eq!(counter(&rig.open(), "deferred_replayed"), 3);
    assert_eq!(rig.device.peek(4096, bytes.len()).unwrap(), bytes);
}
