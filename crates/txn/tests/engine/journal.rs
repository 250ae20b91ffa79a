//! Each case of recovery, with the ring's bytes set by hand.

use bluestore_blockdev::sim::Unflushed;
use bluestore_kvstore::{Batch, KvStore, Prefix};
use bluestore_txn::{CommitMode, Engine, Error};
use rstest::rstest;

use crate::rig::*;

/// Where record `number` of an epoch is, if each takes one block.
fn record(number: u64) -> u64 {
    RING.start + (number - 1) * 4096
}

/// Commits three records, each with a direct write to the block of its number, and crashes so that
/// the key-value store has none of them.
fn three_records() -> Rig {
    let rig = Rig::new(JOURNAL);
    let engine = rig.open();
    lose_batches_from_now(&rig, engine, |engine| {
        let sequencer = engine.sequencer();
        for number in 1..=3 {
            sequencer.submit(direct(&number.to_string(), number, 7)).unwrap().wait().unwrap();
        }
    });
    rig
}

/// Runs `work`, crashes, and takes the key-value store back to before it.
fn lose_batches_from_now(rig: &Rig, engine: Engine, work: impl FnOnce(&Engine)) {
    let prefixes = [ROWS, SUMS, Prefix::new(b'J'), Prefix::new(b'L')];
    let mut restore = Batch::new();
    for prefix in prefixes {
        restore.remove_range(prefix, &[], &[0xff; 20]);
        for (key, value) in rig.kv.scan(prefix, &[], None).map(Result::unwrap) {
            restore.set(prefix, &key, &value);
        }
    }
    work(&engine);
    rig.crash(engine, Unflushed::Lost, 0);
    rig.kv.submit_sync(&restore).unwrap();
}

#[test]
fn acknowledged_records_are_replayed() {
    let rig = three_records();
    assert_eq!(counter(&rig.open(), "journal_replayed"), 3);
    assert_eq!(rig.applied(), 3);
}

#[rstest]
#[case::torn_header(record(3) + 9, 0)]
#[case::torn_body(record(3) + 70, 1)]
#[case::data_that_did_not_land(3 * 4096 + 100, 1)]
fn a_bad_tail_is_cut_off(#[case] offset: u64, #[case] seen: u64) {
    let rig = three_records();
    rig.device.poke(offset, &[0xee]).unwrap();
    let found = rig.open().recovery();
    assert_eq!((found.replayed_records, found.dropped_records, found.lost_records), (2, seen, 0));
    assert!(rig.has("2") && !rig.has("3"));
}

#[rstest]
fn a_salvage_goes_on_after_a_damaged_record(
    #[values(1, 2)] number: u64,
    #[values(9, 70)] within: u64,
) {
    let rig = three_records();
    rig.device.poke(record(number) + within, &[0xee]).unwrap();
    let found = bluestore_txn::salvage_journal(&*rig.device, &*rig.kv, &JOURNAL).unwrap();
    assert_eq!((found.replayed_records, found.dropped_records, found.lost_records), (2, 0, 1));
    assert_eq!(["1", "2", "3"].map(|key| rig.has(key)), [1, 2, 3].map(|nth| nth != number));
    assert_eq!(rig.open().recovery(), Default::default());
}

#[test]
fn a_confirmed_record_counts_although_its_data_was_overwritten() {
    let rig = three_records();
    rig.device.poke(4096, &[0xee]).unwrap();
    drop(rig.open());
    assert_eq!(rig.applied(), 3);
}

#[rstest]
fn damage_to_a_confirmed_record_is_reported_and_nothing_is_changed(#[values(9, 70)] within: u64) {
    let rig = three_records();
    let offset = record(2) + within;
    let good = rig.device.peek(offset, 1).unwrap();
    rig.device.poke(offset, &[!good[0]]).unwrap();
    let error = rig.try_open().map(drop).unwrap_err();
    assert!(
        matches!(error, Error::JournalDamaged { record: 2, offset, .. } if offset == record(2)),
        "{error}"
    );

    rig.device.poke(offset, &good).unwrap();
    drop(rig.open());
    assert_eq!(rig.applied(), 3);
}

/// The mark follows a pause, or else time.
#[rstest]
fn damage_that_takes_every_confirmation_in_the_ring_is_reported(
    #[values(true, false)] pauses: bool,
) {
    let mut rig = Rig::new(JOURNAL);
    if !pauses {
        rig.options.max_delay = std::time::Duration::ZERO;
    }
    lose_batches_from_now(&rig, rig.open(), |engine| {
        let sequencer = engine.sequencer();
        sequencer.submit(txn("first")).unwrap().wait().unwrap();
        match pauses {
            true => sequencer.drain().unwrap(),
            false => sequencer.submit(txn("second")).unwrap().wait().unwrap(),
        }
    });
    rig.device.poke(RING.start, &[0; 64 << 10]).unwrap();
    let checked = bluestore_txn::check_journal(&*rig.device, &*rig.kv, &JOURNAL);
    for error in [checked.unwrap_err(), rig.try_open().unwrap_err()] {
        assert!(matches!(error, Error::JournalDamaged { record: 1, .. }), "{error}");
    }
    let found = bluestore_txn::salvage_journal(&*rig.device, &*rig.kv, &JOURNAL).unwrap();
    assert!(found.lost_records > 0);
}

#[test]
fn a_damaged_mark_costs_nothing_and_no_transaction_may_write_there() {
    let rig = three_records();
    rig.device.poke(MARK, &[0xee; 4096]).unwrap();
    let refused = rig.open().sequencer().submit(direct("mark", MARK / 4096, 1));
    assert!(matches!(refused, Err(Error::BadExtent(_))));
    assert_eq!(rig.applied(), 3);
}

#[test]
fn an_accepted_gap_loses_the_records_from_there_on() {
    let mut rig = three_records();
    rig.device.poke(record(2), b"gone").unwrap();
    rig.options.accept_journal_gap = true;
    drop(rig.open());
    assert!(rig.has("1") && rig.applied() == 1);
}

#[test]
fn an_old_block_with_the_same_crc32c_does_not_pass_for_the_new_one() {
    // Both are zeros plus a multiple of the CRC32C polynomial, so their CRCs are equal.
    let with_polynomial_at = |at: usize| {
        let mut block = vec![0; 4096];
        block[at..at + 5].copy_from_slice(&[0xf1, 0x76, 0xec, 0x05, 0x01]);
        block
    };
    let rig = Rig::new(JOURNAL);
    lose_batches_from_now(&rig, rig.open(), |engine| {
        let mut write = txn("new");
        write.write_direct(0, with_polynomial_at(100).into());
        engine.sequencer().submit(write).unwrap().wait().unwrap();
    });
    rig.device.poke(0, &with_polynomial_at(200)).unwrap();
    drop(rig.open());
    assert!(!rig.has("new"));
}

#[test]
fn records_of_an_earlier_mount_are_not_current() {
    let rig = three_records();
    rig.crash(rig.open(), Unflushed::Lost, 0);
    assert_eq!(counter(&rig.open(), "journal_replayed"), 0);
    assert_eq!(rig.applied(), 3);
}

#[rstest]
fn a_wrapped_ring_replays_each_record_exactly_once(#[values(0, 1, 2, 3, 4, 5)] seed: u64) {
    let rig = Rig::new(JOURNAL);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    // Records of three blocks in a ring of sixteen: some straddle its end.
    for _ in 0..40 + seed {
        let mut padded = txn("x");
        padded.batch_mut().set(ROWS, b"padding", &[1; 9000]);
        sequencer.submit(padded).unwrap().wait().unwrap();
    }
    assert!(counter(&engine, "journal_checkpoints") > 5);
    rig.crash(engine, Unflushed::Random, seed);
    drop(rig.open());
    assert_eq!(rig.applied(), 40 + seed as i64);
}

#[test]
fn a_block_of_the_tail_is_not_overwritten_or_released_until_a_record_confirms() {
    let mut rig = Rig::new(JOURNAL);
    rig.options.deferred_batch_ops = 1.try_into().unwrap();
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let mut both = direct("both", 1, 1);
    both.write_deferred(4096, vec![2; 4096].into());
    sequencer.submit(both).unwrap().wait().unwrap();

    let seal = rig.device.hold_flushes();
    std::thread::scope(|scope| {
        scope.spawn(|| sequencer.drain().unwrap());
        seal.wait();
        assert_eq!(
            (counter(&engine, "journal_seals"), counter(&engine, "deferred_batches")),
            (1, 0)
        );
        seal.release();
    });
    assert_eq!(rig.block(1), 2);
}

#[test]
fn a_group_too_large_for_the_ring_is_durable_all_the_same() {
    let rig = Rig::new(JOURNAL);
    let engine = rig.open();
    let sequencer = engine.sequencer();
    let mut large = direct("large", 2, 2);
    large.batch_mut().set(ROWS, b"padding", &[1; 100_000]);
    let commits = [direct("before", 1, 1), large, direct("after", 3, 3)]
        .map(|txn| sequencer.submit(txn).unwrap());
    commits[2].wait().unwrap();
    assert_eq!(counter(&engine, "journal_bypasses"), 1);
    rig.crash(engine, Unflushed::Lost, 0);
    drop(rig.open());
    assert_eq!((rig.applied(), rig.block(2)), (3, 2));
}

#[test]
fn the_rows_of_a_group_too_large_for_the_ring_wait_until_its_data_is_flushed() {
    let rig = Rig::new(JOURNAL);
    let (engine, flushes) = (rig.open(), rig.device.hold_flushes());
    let mut large = direct("large", 2, 2);
    large.batch_mut().set(ROWS, b"padding", &[1; 100_000]);
    let commit = engine.sequencer().submit(large).unwrap();
    flushes.wait();
    let came_early = rig.has("large");
    flushes.release();
    commit.wait().unwrap();
    assert!(!came_early && rig.has("large"));
}

#[test]
fn a_journal_that_was_not_closed_cannot_be_ignored() {
    let mut rig = three_records();
    for other in [KV_LOG, CommitMode::Journal { ring: RING.start..RING.end + 4096, mark: MARK }] {
        rig.commit = other;
        assert!(matches!(rig.try_open(), Err(Error::JournalInUse(ring)) if ring == RING));
    }
    rig.commit = JOURNAL;
    rig.open().close().unwrap();
    rig.commit = KV_LOG;
    rig.open().close().unwrap();
    assert_eq!(rig.applied(), 3);
}

#[test]
fn what_an_open_replays_after_a_kill_survives_a_later_cut() {
    let rig = Rig::new(JOURNAL);
    let (engine, hold) = (rig.open(), rig.device.hold_flushes());
    drop(engine.sequencer().submit(direct("unflushed", 5, 1)).unwrap());
    hold.wait_for(1);
    rig.device.power().cut();
    drop((engine, hold));
    rig.device.restart_process();

    rig.crash(rig.open(), Unflushed::Lost, 0);
    assert_eq!((rig.has("unflushed"), rig.block(5)), (true, 1));
}
