use std::sync::Arc;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::allocator::AllocatorKind;
use bluestore::blockdev::sim::Unflushed;
use bluestore::kvstore::Access;
use bluestore::{AsyncStore, Result, Transaction};
use bluestore_crash::{Failure, Harness, KvKind, ObjectOp, Op, Step, Tally, Workload};
use rstest::rstest;

use crate::bench::Bench;
use crate::{assert_counted, harness, try_until_counted, write};

const STORES_PER_ALLOCATOR: u64 = 6;
const CUTS_PER_STORE: u64 = 50;

#[rstest]
#[case::journal(Journal, 1000, &["journal_replayed", "journal_checkpoints", "journal_full_waits", "journal_bypasses"])]
#[case::rocksdb(KvLog, 2000, &["sync_submits"])]
fn random_cuts_kills_and_errors_lose_nothing_over_any_allocator(
    #[case] commit: CommitMode,
    #[case] first_seed: u64,
    #[case] own_events: &[&str],
) -> Result<(), Failure> {
    let events = [
        "kills",
        "crashes_in_recovery",
        "injected_errors",
        "unacknowledged_lost",
        "deferred_replayed",
        "no_space",
        "groups_joined",
        "write_inline",
        "inline_moved_out",
        "inline_moved_in",
        "large_object_steps",
        "shared_map_copies",
        "moves",
        "diffs",
        "restores",
        "over_quota",
        "names_ruled_out",
    ];
    let kinds = AllocatorKind::ALL;
    let stores = STORES_PER_ALLOCATOR * kinds.len() as u64;
    try_until_counted(stores, &[&events, own_events].concat(), |nth| {
        let kind = kinds[(nth / STORES_PER_ALLOCATOR) as usize % kinds.len()];
        let harness = harness(commit).options(move |options| options.allocator = kind);
        harness.cut_at_random(first_seed + nth, CUTS_PER_STORE)
    })
}

#[rstest]
#[case::simulated(KvKind::Simulated, 200)]
#[cfg_attr(feature = "rocksdb", case::rocksdb(KvKind::RocksDb, 20))]
fn random_cuts_lose_nothing_with_every_option_at_its_default(
    #[case] kv: KvKind,
    #[case] cuts: u64,
) -> Result<(), Failure> {
    let harness = Harness::new().kv(kv).default_options();
    try_until_counted(2, &["journal_replayed", "write_inline"], |nth| {
        harness.cut_at_random(3000 + nth, cuts)
    })
}

#[rstest]
fn a_crowd_of_threads_loses_nothing(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<(), Failure> {
    let mut tally = Tally::default();
    for seed in 0..8 {
        tally += harness(commit).cut_in_crowd(seed, CUTS_PER_STORE)?;
    }
    assert_counted(
        &tally,
        &[
            "crowd_writes",
            "crowd_reads",
            "crowd_snapshots",
            "crowd_reaps",
            "crowd_moves",
            "groups_joined",
        ],
    );
    Ok(())
}

#[rstest]
fn a_short_workload_survives_a_cut_at_every_io(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(1, 2, 3)] seed: u64,
) -> Result<(), Failure> {
    let tally = harness(commit).cut_everywhere(seed, &Workload::new(seed).script(20))?;
    assert_counted(&tally, &["crashes_in_recovery", "unacknowledged_lost"]);
    Ok(())
}

#[rstest]
fn bytes_that_move_out_of_an_onode_and_back_survive_a_cut_at_every_io(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(1, 2)] seed: u64,
) -> Result<(), Failure> {
    let script = [
        Step::Commit("a", vec![Op::CreateCollection, write("o", 0, 1, 100)]),
        Step::Submit("a", vec![write("o", 50, 2, 3000)]),
        Step::Submit("a", vec![Op::Object("o", ObjectOp::Truncate(200))]),
        Step::Commit("a", vec![write("reuser", 0, 3, 8192)]),
        Step::Commit("a", vec![Op::Object("o", ObjectOp::Clone("p")), write("o", 8192, 4, 10)]),
    ];
    let harness = Harness::new().mkfs(move |mkfs| mkfs.commit = commit);
    let tally = harness.cut_everywhere(seed, &script)?;
    assert_counted(&tally, &["write_inline", "inline_moved_out", "inline_moved_in"]);
    Ok(())
}

#[rstest]
#[case::remove(ObjectOp::Remove)]
#[case::truncate(ObjectOp::Truncate(100))]
#[case::zero(ObjectOp::Zero(100..(3 << 18) + 100))]
fn a_change_in_steps_survives_a_cut_at_every_io(
    #[case] change: ObjectOp,
    #[values(false, true)] was_cloned: bool,
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<(), Failure> {
    let shards = (0..4).map(|shard| write("o", shard << 18, shard as u16, 5000));
    let clone = [
        Op::Object("o", ObjectOp::Clone("p")),
        write("p", 4096, 8, 100),
        Op::Object("p", ObjectOp::Zero(1 << 18..1 << 20)),
    ];
    let clone = clone.into_iter().filter(|_| was_cloned);
    let script = [
        Step::Commit("a", [Op::CreateCollection].into_iter().chain(shards).chain(clone).collect()),
        Step::Submit("a", vec![write("marker", 0, 9, 10), Op::Object("o", change)]),
        Step::Commit("a", vec![write("reuser", 0, 7, 40_000)]),
    ];
    let harness = Harness::new()
        .mkfs(move |mkfs| mkfs.commit = commit)
        .options(|options| options.step_size = 256 << 10);
    assert_counted(&harness.cut_everywhere(1, &script)?, &["large_object_steps"]);
    Ok(())
}

#[rstest]
#[case::rename(ObjectOp::Rename("p"))]
#[case::clone(ObjectOp::Clone("p"))]
#[case::clone_range(ObjectOp::CloneRange(0..9000, "p", 4096))]
fn a_change_across_collections_survives_a_cut_at_every_io(
    #[case] change: ObjectOp,
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<(), Failure> {
    let script = [
        Step::Commit("b", vec![Op::CreateCollection]),
        Step::Commit("a", vec![Op::CreateCollection, write("o", 0, 1, 20_000)]),
        Step::Snapshot("a"),
        Step::Submit("a", vec![write("o", 100, 2, 100)]),
        Step::Submit("b", vec![Op::From("a", "o", change), write("p", 200, 3, 100)]),
        Step::Submit("a", vec![write("o", 0, 4, 20_000)]),
        Step::EndSnapshot,
        Step::Commit("a", vec![write("reuser", 0, 7, 40_000)]),
    ];
    assert_counted(&harness(commit).cut_everywhere(1, &script)?, &["snapshots"]);
    Ok(())
}

#[rstest]
fn what_async_callers_were_told_survives_a_cut(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<()> {
    for ios in 0..20 {
        let bench = Bench::new(commit)?;
        let shared = Arc::new(bench.mount()?);
        let store = AsyncStore::new(shared.clone());
        bench.cut_after(100 + ios);
        let count_until_the_cut = |name: &str| {
            let commit = |&count: &u64| {
                let write =
                    Transaction::new().write(name, 0, count.to_le_bytes().repeat(700)).clone();
                bluestore_sync::block_on(store.commit("c", write)).is_ok()
            };
            (1..).take_while(commit).last()
        };
        let told = std::thread::scope(|scope| {
            ["a", "b", "c"]
                .map(|name| (name, scope.spawn(move || count_until_the_cut(name))))
                .map(|(name, it)| (name, it.join().unwrap()))
        });
        drop(store);
        drop(Arc::into_inner(shared).unwrap());
        bench.restart(ios);
        let store = bench.mount()?;
        assert!(told.iter().any(|(_, last)| last.is_some()));
        for (name, last) in told.into_iter().filter_map(|(name, last)| Some((name, last?))) {
            let found = store.read("c", name, 0, 9999)?;
            assert!([last, last + 1].iter().any(|count| found == count.to_le_bytes().repeat(700)));
        }
    }
    Ok(())
}

#[test]
fn space_freed_by_a_killed_process_is_not_reused_before_that_is_durable() -> Result<()> {
    let bench = Bench::new(KvLog)?;
    let store = bench.mount()?;
    let all = store.statfs()?.free as usize;
    store.commit("c", Transaction::new().write("old", 0, vec![1; all]).touch("new"))?;
    // The removal gets into the key-value store, and the process dies before the sync.
    bench.fail(Some(Access::Sync));
    store.commit("c", Transaction::new().remove("old")).unwrap_err();
    drop(store);
    bench.fail(None);
    bench.device.restart_process();

    let store = bench.mount()?;
    bench.fail(Some(Access::Submit));
    store.commit("c", Transaction::new().write("new", 0, vec![2; 4096])).unwrap_err();
    bench.cut(store, Unflushed::Kept);
    assert!(!bench.mount()?.exists("c", "old")?);
    Ok(())
}
