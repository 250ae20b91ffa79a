//! mkfs, mount, unmount, expansion and repair, each cut at every I/O.

use anyhow::Result;
use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::freelist::{BitmapFreelist, Freelist};
use bluestore::kvstore::{Batch, KvStore, Prefix};
use bluestore::{Depth, ErrorKind, Options, Problem, Store, Transaction};
use rstest::rstest;

use crate::bench::Bench;

/// Runs `attempt` with each number of steps and a few seeds, until it says that it was not cut.
fn at_every_step(attempt: impl Fn(u64, u64) -> Result<bool>) -> Result<()> {
    for seed in 0..4 {
        let mut steps = 0;
        while !attempt(steps, seed)? {
            steps += 1;
        }
        assert!(steps > 2, "there was next to nothing to cut");
    }
    Ok(())
}

fn with_an_object(commit: CommitMode) -> Result<Bench> {
    let bench = Bench::new(commit)?;
    bench.mount()?.commit("c", Transaction::new().write("o", 0, "kept".repeat(1024)))?;
    Ok(bench)
}

#[rstest]
fn mkfs_leaves_a_whole_store_or_no_label(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<()> {
    at_every_step(|steps, seed| {
        let bench = Bench::blank();
        bench.cut_after(steps);
        let made = bench.mkfs(commit).is_ok();
        bench.restart(seed);
        match Store::mount_on(bench.parts(), &Options::default()) {
            Err(error) => assert!(!made && matches!(error.kind(), ErrorKind::NoLabel), "{error}"),
            Ok(mut store) => {
                for found in store.fsck(Depth::Deep)?.findings {
                    assert!(
                        !made && matches!(found.problem, Problem::DamagedLabel { .. }),
                        "{found}"
                    );
                }
            }
        }
        Ok(made)
    })
}

/// The second cut comes at every twelfth step, from another start each time, unless
/// `BLUESTORE_FULL_SWEEP` is set.
#[rstest]
fn no_crash_in_a_mount_or_an_unmount_looks_like_halves_of_different_ages(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(false, true)] killed_first: bool,
) -> Result<()> {
    let visit = |bench: &Bench| Store::mount_on(bench.parts(), &Options::default())?.unmount();
    let stride = if std::env::var_os("BLUESTORE_FULL_SWEEP").is_some() { 1 } else { 12 };
    at_every_step(|first_steps, seed| {
        let mut first_whole = false;
        for second_steps in ((first_steps + 3 * seed) % stride..).step_by(stride as usize) {
            let bench = with_an_object(commit)?;
            bench.cut_after(first_steps);
            first_whole = visit(&bench).is_ok();
            if killed_first {
                bench.device.restart_process();
            } else {
                bench.restart(seed);
            }
            bench.cut_after(second_steps);
            let second_whole = visit(&bench).is_ok();
            bench.restart(seed + second_steps);
            assert_eq!(bench.mount()?.read("c", "o", 0, 4)?, "kept");
            if second_whole {
                break;
            }
        }
        Ok(first_whole)
    })
}

#[rstest]
fn an_expansion_gains_all_or_nothing_and_can_be_repeated(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<()> {
    const GAIN: u64 = 1 << 20;
    at_every_step(|steps, seed| {
        let bench = with_an_object(commit)?;
        bench.device.grow((4 << 20) + GAIN);
        let mut store = bench.mount()?;
        let before = store.statfs()?.total;
        bench.cut_after(steps);
        let expanded = store.expand().is_ok();
        bench.device.power().cut();
        drop(store);
        bench.restart(seed);

        let mut store = bench.mount()?;
        let gained = store.statfs()?.total - before;
        assert!(gained == GAIN || (gained == 0 && !expanded));
        assert_eq!(store.expand()?, GAIN - gained);
        assert_eq!(store.read("c", "o", 0, 4)?, "kept");
        Ok(expanded)
    })
}

#[rstest]
fn a_repair_mends_all_or_nothing(#[values(Journal, KvLog)] commit: CommitMode) -> Result<()> {
    at_every_step(|steps, seed| {
        let bench = with_an_object(commit)?;
        let mount = || Store::mount_on(bench.parts(), &Options::default());
        let place = mount()?.placements("c", "o", 0..1, 1)?.remove(0).physical.remove(0);
        // A leak, the label marked free, and a second owner for the object's space.
        let (freelist, mut damage) = (BitmapFreelist::open(&*bench.kv)?, Batch::new());
        freelist.allocate(3 << 20..4 << 20, &mut damage)?;
        freelist.release(0..4096, &mut damage)?;
        freelist.release(place, &mut damage)?;
        // A mount takes no writes unless the statistics are wrong in the same way.
        let lanes = [0, (1 << 20) - 4096, 0, 0, 0, 0].map(i64::to_le_bytes);
        damage.merge(Prefix::new(b'T'), b"usage", lanes.as_flattened());
        bench.kv.submit_sync(&damage)?;
        mount()?.commit("c", Transaction::new().write("twin", 0, "kept".repeat(1024)))?;
        let problems = mount()?.fsck(Depth::Deep)?.findings;
        assert!(problems.iter().any(|found| matches!(found.problem, Problem::Overlap { .. })));

        let mut store = mount()?;
        bench.cut_after(steps);
        let repaired = store.repair(Depth::Metadata).is_ok();
        bench.device.power().cut();
        drop(store);
        bench.restart(seed);

        let left = mount()?.fsck(Depth::Deep)?.findings;
        assert!(left.is_empty() || (left == problems && !repaired), "{left:?}");
        assert!(mount()?.repair(Depth::Deep)?.is_clean());
        let store = bench.mount()?;
        assert_eq!([store.read("c", "o", 0, 4)?, store.read("c", "twin", 0, 4)?], ["kept"; 2]);
        Ok(repaired)
    })
}
