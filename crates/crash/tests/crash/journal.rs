//! What a crash can leave in the ring.

use anyhow::Result;
use bluestore::CommitMode::Journal;
use bluestore::blockdev::sim::Unflushed;
use bluestore::{ErrorKind, Store, Transaction, txn};
use bluestore_crash::Step::{Commit, Idle, Submit};
use bluestore_crash::{Data, Failure, Harness, ObjectOp, Op};

use crate::bench::Bench;
use crate::{assert_counted, write};

fn smallest_ring() -> Harness {
    Harness::new().mkfs(|mkfs| (mkfs.commit, mkfs.journal_size) = (Journal, Some(64 << 10)))
}

/// Where the journal, and so a record, holds `text`.
fn find_in_ring(bench: &Bench, store: &Store, text: &str) -> Result<u64> {
    let before_data = bench.device.peek(0, store.label().data().start as usize)?;
    let found = before_data.windows(text.len()).position(|window| window == text.as_bytes());
    Ok(found.expect("the record was written") as u64)
}

/// A store in which "tail" has been written, data and record, and waits for its flush.
fn with_unflushed_tail(bench: &Bench, damage: impl FnOnce(&Store) -> Result<u64>) -> Result<Store> {
    let store = bench.mount()?;
    store.commit("c", Transaction::new().write("acknowledged", 0, "safe"))?;
    let flushes = bench.device.hold_flushes();
    let mut tail = Transaction::new();
    tail.write("tail", 0, "data".repeat(1024)).omap_set(
        "tail",
        "key",
        ["-".repeat(9000), "its end".into()].concat(),
    );
    drop(store.submit("c", &tail)?);
    flushes.wait();
    bench.device.poke(damage(&store)?, b"\0\0\0\0")?;
    bench.cut(store, Unflushed::Kept);

    let store = bench.mount()?;
    assert_eq!(store.read("c", "acknowledged", 0, 10)?, "safe");
    Ok(store)
}

#[test]
fn a_tail_that_landed_whole_is_kept() -> Result<()> {
    let bench = Bench::new(Journal)?;
    let store = with_unflushed_tail(&bench, |store| Ok(store.label().size - 4))?;
    assert_eq!(store.read("c", "tail", 0, 4)?, "data");
    Ok(())
}

#[test]
fn a_torn_tail_is_dropped() -> Result<()> {
    let bench = Bench::new(Journal)?;
    let store = with_unflushed_tail(&bench, |store| find_in_ring(&bench, store, "its end"))?;
    assert!(!store.exists("c", "tail")?);
    Ok(())
}

#[test]
fn a_tail_whose_data_did_not_land_is_dropped() -> Result<()> {
    let bench = Bench::new(Journal)?;
    let data = |store: &Store| Ok(store.placements("c", "tail", 0..4, 1)?[0].physical[0].start);
    assert!(!with_unflushed_tail(&bench, data)?.exists("c", "tail")?);
    Ok(())
}

#[test]
fn damage_to_a_record_that_was_confirmed_is_reported() -> Result<()> {
    let bench = Bench::new(Journal)?;
    let store = bench.mount()?;
    store.commit("c", Transaction::new().touch("damaged"))?;
    store.commit("c", Transaction::new().touch("confirmation"))?;
    bench.device.poke(find_in_ring(&bench, &store, "damaged")?, b"D")?;
    bench.cut(store, Unflushed::Lost);
    let error = bench.mount().unwrap_err();
    assert!(
        matches!(error.kind(), ErrorKind::Engine(txn::Error::JournalDamaged { .. })),
        "{error}"
    );
    Ok(())
}

#[test]
fn a_stale_record_of_an_earlier_mount_is_not_replayed() -> Result<()> {
    let bench = Bench::new(Journal)?;
    bench.mount()?.commit("c", Transaction::new().touch("o"))?;
    let store = bench.mount()?;
    for size in 1..=5 {
        store.commit("c", Transaction::new().truncate("o", size))?;
    }
    store.unmount()?;

    // The next record after this one has the right number and position, from the mount before.
    let store = bench.mount()?;
    store.commit("c", Transaction::new().truncate("o", 100))?;
    bench.cut(store, Unflushed::Lost);
    let store = bench.mount()?;
    // The other reserves ids.
    assert_eq!(store.metrics().counters["journal_replayed"], 2);
    assert_eq!(store.stat("c", "o")?.size, 100);
    Ok(())
}

#[test]
fn a_ring_that_wraps_survives_a_cut_at_every_io() -> Result<(), Failure> {
    // Records of three blocks, so that some lie across the ring's end.
    let fill = |seed| Op::Object("o", ObjectOp::OmapSetHeader(Data::Noise(seed, 9000)));
    let commits = (0..14).map(|seed| Commit("c", vec![write("o", 0, seed, 4096), fill(seed)]));
    let script: Vec<_> =
        [Submit("c", vec![Op::CreateCollection])].into_iter().chain(commits).collect();
    assert_counted(
        &smallest_ring().cut_everywhere(0, &script)?,
        &["journal_checkpoints", "journal_replayed"],
    );
    Ok(())
}

#[test]
fn a_deferred_overwrite_of_a_block_in_the_tail_waits_for_a_confirmation() -> Result<(), Failure> {
    let script = [
        Commit("c", vec![Op::CreateCollection, write("o", 0, 1, 4096), write("o", 10, 2, 10)]),
        Idle,
        Submit("c", vec![write("p", 0, 3, 4096)]),
        Commit("c", vec![write("p", 10, 4, 10), write("q", 0, 5, 3000), write("q", 5, 6, 10)]),
        Idle,
    ];
    let eager = smallest_ring().options(|options| {
        (options.prefer_deferred_size, options.engine.deferred_batch_ops) =
            (Some(0), std::num::NonZeroUsize::MIN);
    });
    for seed in 0..6 {
        assert_counted(
            &eager.cut_everywhere(seed, &script)?,
            &["write_in_place", "deferred_replayed"],
        );
    }
    Ok(())
}

#[test]
fn a_group_too_large_for_the_ring_survives_a_cut_at_every_io() -> Result<(), Failure> {
    let large = Op::Object("o", ObjectOp::OmapSetHeader(Data::Noise(1, 100_000)));
    let script = [
        Submit("c", vec![Op::CreateCollection, write("o", 0, 2, 8192)]),
        Commit("c", vec![large, write("o", 10, 3, 9000)]),
        Commit("c", vec![write("o", 0, 4, 4096)]),
    ];
    for seed in 0..3 {
        assert_counted(&smallest_ring().cut_everywhere(seed, &script)?, &["journal_bypasses"]);
    }
    Ok(())
}
