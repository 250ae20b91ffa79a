//! Kinds of fault that BlueStore has had, and that take a power cut to show.

use std::sync::Arc;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::allocator::AllocatorKind;
use bluestore::blockdev::sim::{SimDevice, Unflushed};
use bluestore::kvstore::{KvStore, Prefix, RocksKv, RocksOptions};
use bluestore::{MkfsOptions, Options, Parts, Store, Transaction, merge_router};
use bluestore_crash::Step::{Commit, Drain, Split, Submit};
use bluestore_crash::{Failure, ObjectOp, Op, Step, Tally};
use rstest::rstest;

use crate::bench::Bench;
use crate::{assert_counted, harness, write};

/// Cuts `script` at every I/O, under the options of several seeds.
fn cut_everywhere(commit: CommitMode, script: &[Step]) -> Result<Tally, Failure> {
    // Each write gets the lowest free space, so what was freed is the next to be used.
    let harness = harness(commit)
        .allocator(|geometry| AllocatorKind::Bitmap.build(geometry))
        .options(|options| options.allocate_ahead = 0);
    let mut tally = Tally::default();
    for seed in 0..4 {
        tally += harness.cut_everywhere(seed, script)?;
    }
    Ok(tally)
}

#[rstest]
fn replay_never_overwrites_space_that_another_collection_reused(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<(), Failure> {
    let script = [
        Commit("a", vec![Op::CreateCollection, write("o", 0, 1, 8192)]),
        Commit("b", vec![Op::CreateCollection]),
        Commit("a", vec![write("o", 100, 2, 10)]),
        Commit("a", vec![Op::Object("o", ObjectOp::Remove)]),
        Commit("b", vec![write("early", 0, 3, 8192)]),
        Drain,
        Commit("b", vec![write("late", 0, 4, 8192)]),
    ];
    assert_counted(&cut_everywhere(commit, &script)?, &["write_in_place", "deferred_replayed"]);
    Ok(())
}

#[rstest]
fn a_deferred_write_does_not_outrun_a_split(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<(), Failure> {
    // The child's rows sort before the parent's, so replay would put them in the wrong order.
    let script = [
        Commit("child", vec![Op::CreateCollection]),
        Commit("parent", vec![Op::CreateCollection, write("o", 0, 1, 8192)]),
        Submit("parent", vec![write("o", 100, 2, 10)]),
        Split("parent", "child", "o"),
        Commit("child", vec![write("o", 105, 3, 10)]),
    ];
    assert_counted(&cut_everywhere(commit, &script)?, &["write_in_place", "deferred_replayed"]);
    Ok(())
}

#[rstest]
fn shared_space_that_a_split_parted_is_freed_by_its_last_user_only(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<(), Failure> {
    let script = [
        Commit(
            "a",
            vec![
                Op::CreateCollection,
                write("o", 0, 1, 64 << 10),
                Op::Object("o", ObjectOp::Clone("p")),
            ],
        ),
        Split("a", "b", "o"),
        // The large write holds its transaction back, while the other collection goes on.
        Submit("a", vec![Op::Object("p", ObjectOp::Remove), write("large", 0, 2, 128 << 10)]),
        Commit("b", vec![Op::Object("o", ObjectOp::Remove)]),
        Commit("b", vec![write("reuser", 0, 3, 64 << 10)]),
    ];
    assert_counted(
        &cut_everywhere(commit, &script)?,
        &["clone_shared_bytes", "unacknowledged_lost"],
    );
    Ok(())
}

#[rstest]
fn no_commit_counts_on_a_flush_that_began_before_its_write(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> anyhow::Result<()> {
    let bench = Bench::new(commit)?;
    let store = bench.mount()?;
    store.commit("d", Transaction::new().create_collection())?;
    store.drain()?;
    let flushes = bench.device.hold_flushes();
    let first = store.submit("c", Transaction::new().write("o", 0, "first".repeat(800)))?;
    flushes.wait();
    let writes = bench.device.hold_writes(|_| true);
    // Too large to wait for its group, so it is written during the first flush.
    let second = store.submit("d", Transaction::new().write("o", 0, vec![2; 128 << 10]))?;
    writes.wait();
    writes.release();
    flushes.let_through();
    first.wait()?;
    flushes.wait();
    bench.cut(store, Unflushed::Lost);

    second.wait().unwrap_err();
    let store = bench.mount()?;
    assert_eq!(store.read("c", "o", 0, 5)?, "first");
    assert!(!store.exists("d", "o")?);
    Ok(())
}

#[rstest]
fn replayed_deferred_rows_do_not_come_back_after_compaction(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> anyhow::Result<()> {
    let (folder, device) = (tempfile::tempdir()?, Arc::new(SimDevice::new(4 << 20, 1)));
    let (mut mkfs, mut rocks) = (MkfsOptions::default(), RocksOptions::default());
    (mkfs.commit, rocks.wal) = (commit, commit == KvLog);
    let kv = RocksKv::create(folder.path(), merge_router(), &rocks)?;
    Store::mkfs_on(Parts::new(device.clone(), Arc::new(kv)), &mkfs)?;
    let open = || RocksKv::open(folder.path(), merge_router(), &rocks);
    let mount =
        || Store::mount_on(Parts::new(device.clone(), Arc::new(open()?)), &Options::default());
    mount()?.commit("c", Transaction::new().create_collection().write("o", 0, ".".repeat(4096)))?;

    // Each round's row has the same key.
    for (offset, expected) in [(0, "x..."), (1, "xx.."), (2, "xxx.")] {
        let store = mount()?;
        let data = store.label().data();
        let _in_place = device.hold_writes(move |write| data.contains(&write.start));
        store.commit("c", Transaction::new().write("o", offset, "x"))?;
        device.power().cut();
        drop(store);
        device.power_cycle_with(Unflushed::Lost);

        let store = mount()?;
        assert_eq!(store.metrics().counters["deferred_replayed"], 1);
        assert_eq!(store.read("c", "o", 0, 4)?, expected);
        store.compact()?;
        store.unmount()?;
        assert_eq!(open()?.scan(Prefix::new(b'L'), &[], None).count(), 0);
    }
    Ok(())
}
