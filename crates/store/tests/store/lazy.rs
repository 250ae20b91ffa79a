//! Lazy submissions. The power-loss harness has what a crash does to them.

use bluestore::CommitMode;
use rstest::rstest;

use crate::rig::*;

#[rstest]
fn they_cause_no_commit_and_join_the_next_of_any_collection(
    #[values(CommitMode::Journal, CommitMode::KvLog)] commit: CommitMode,
) -> Result {
    let store = Rig::with(16 * MIB, commit, BLOCK).start(LAZY);
    store.commit("d", txn().create_collection())?;
    let before = counter(&store, "groups");
    let mut commits = Vec::new();
    for name in ["a", "b", "c"] {
        commits.push(store.submit_lazily(C, txn().write(name, 0, noise(1, BLOCK)))?);
        assert_eq!(store.read(C, name, 0, BLOCK)?, noise(1, BLOCK));
    }
    std::thread::sleep(std::time::Duration::from_millis(50));
    assert!(commits.iter().all(|commit| commit.outcome().is_none()));

    store.commit("d", txn().touch("o"))?;
    assert!(commits.iter().all(|commit| matches!(commit.outcome(), Some(Ok(())))));
    assert_eq!(counter(&store, "groups"), before + 1);
    Ok(())
}

#[test]
fn only_a_commit_to_its_own_collection_waits_for_its_data() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(LAZY);
    store.commit("d", txn().create_collection())?;
    let long_writes = rig.device.hold_writes(|range| range.end - range.start >= 256 * KIB);
    let lazy = store.submit_lazily(C, txn().write("o", 0, noise(1, 256 * KIB)))?;
    long_writes.wait();
    store.commit("d", txn().touch("o"))?;
    assert!(lazy.outcome().is_none());

    long_writes.release();
    store.commit(C, &txn())?;
    assert!(matches!(lazy.outcome(), Some(Ok(()))));
    Ok(())
}

#[test]
fn one_that_finds_no_company_commits_after_the_delay() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(&[("max_delay_ms", "5")]);
    store.drain()?;
    store.submit_lazily(C, txn().touch("o"))?.wait()?;
    rig.device.power_cycle();
    drop(store);
    assert_eq!(names(&rig.mount(&[]), C), ["o"]);
    Ok(())
}

#[test]
fn neither_a_throttle_nor_steps_nor_an_unmount_wait_for_the_delay() -> Result {
    let rig = Rig::new(64 * MIB);
    let store = rig.start(&[LAZY, &[("throttle_bytes", "64k"), ("step_size", "1M")]].concat());
    for nth in 0..1024 {
        drop(store.submit_lazily(C, txn().write("o", nth * BLOCK, noise(nth, BLOCK)))?);
    }
    drop(store.submit_lazily(C, txn().clone_object("o", "p").truncate("p", 1).remove("o"))?);
    assert!(counter(&store, "large_object_steps") > 0);
    drop(store.submit_lazily(C, txn().touch("q"))?);
    store.unmount()?;
    assert_eq!(names(&rig.mount(&[]), C), ["p", "q"]);
    Ok(())
}
