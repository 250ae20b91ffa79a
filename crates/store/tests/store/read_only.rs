//! Mounts that write nothing.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::blockdev::sim::SimDevice;
use bluestore::{Bytes, Depth, ErrorKind, Store, blockdev};
use rstest::rstest;

use crate::rig::*;
use crate::writes::write_every_way;

const READ_ONLY: Settings<'_> = &[("read_only", "true")];

/// Leaves a deferred write and an upload unfinished, and returns what `mixed` holds.
fn leave_work_unfinished(store: &Store) -> Result<Bytes> {
    let expected = write_every_way(store)?;
    let mut upload = store.upload(C, "never")?;
    upload.append(noise(1, MIB))?;
    std::mem::forget(upload);
    store.commit(C, txn().write("mixed", 200 * KIB, "deferred"))?;
    Ok(patched(&expected, 200 * KIB, b"deferred"))
}

fn assert_recovered(mut store: Store, expected: &[u8]) -> Result {
    assert_eq!(counter(&store, "deferred_replayed").min(1), 1);
    assert_holds(&store, "mixed", expected);
    assert_eq!(store.statfs()?.objects, 2);
    assert_clean(&mut store);
    Ok(store.unmount()?)
}

fn changes(device: &SimDevice) -> [u64; 3] {
    let stats = device.stats();
    [stats.writes, stats.flushes, stats.discards]
}

#[rstest]
fn a_crash_is_recovered_in_memory(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(None, Some(16 * MIB))] db_size: Option<u64>,
) -> Result {
    let rig = WholeRig::new(32 * MIB, db_size, commit);
    let store = rig.try_mount(LAZY)?;
    let expected = leave_work_unfinished(&store)?;
    rig.kill(store);

    let all_changes = || (changes(&rig.main), rig.db.as_deref().map(changes));
    let before = all_changes();
    let readers = [rig.try_mount(READ_ONLY)?, rig.try_mount(READ_ONLY)?];
    readers.into_iter().try_for_each(|store| assert_recovered(store, &expected))?;
    assert_eq!(all_changes(), before);
    assert_recovered(rig.mount(), &expected)
}

fn files_under(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => [(path.clone(), fs::read(path).unwrap())].into(),
    };
    paths.flat_map(files).collect()
}

#[rstest]
fn readers_share_a_store_with_each_other_only_and_change_no_file(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let folder = tempfile::tempdir()?;
    let mount = |settings| Store::mount(&folder, &options(settings));
    Store::mkfs(&folder, 32 * MIB, &mkfs_options(commit, BLOCK))?;
    let writer = with_collection(mount(&[])?);
    let expected = write_every_way(&writer)?;
    fails!(mount(READ_ONLY), ErrorKind::Device(blockdev::Error::Locked(_)));
    writer.unmount()?;

    let before = files_under(folder.path());
    for mut reader in [mount(READ_ONLY)?, mount(READ_ONLY)?] {
        fails!(mount(&[]), ErrorKind::Device(blockdev::Error::Locked(_)));
        assert_holds(&reader, "mixed", &expected);
        assert_clean(&mut reader);
        reader.unmount()?;
    }
    assert!(files_under(folder.path()) == before);
    Ok(())
}

#[test]
fn every_change_is_refused() -> Result {
    let rig = Rig::new(4 * MIB);
    rig.start(&[]).commit(C, txn().touch("a"))?;
    let mut store = rig.mount(READ_ONLY);
    fails!(store.commit(C, txn().remove("a")), ErrorKind::ReadOnly);
    fails!(store.submit(C, txn().remove("a")), ErrorKind::ReadOnly);
    fails!(store.upload(C, "b"), ErrorKind::ReadOnly);
    fails!(store.split_collection(C, "d", |_| true), ErrorKind::ReadOnly);
    fails!(store.merge_collection(C, "d"), ErrorKind::ReadOnly);
    fails!(store.compact(), ErrorKind::ReadOnly);
    fails!(store.expand(), ErrorKind::ReadOnly);
    fails!(store.repair(Depth::Deep), ErrorKind::ReadOnly);
    assert_eq!(names(&store, C), ["a"]);
    Ok(())
}

#[test]
fn a_rehearsal_reports_what_the_repair_then_does() -> Result {
    let rig = Rig::new(4 * MIB);
    rig.start(&[]).commit(C, txn().write("a", 0, noise(1, MIB)))?;
    rig.flip_in_freelist(3 * MIB..4 * MIB);
    let before = (changes(&rig.device), rig.rows(b'b'));
    let rehearsed = rig.mount(READ_ONLY).rehearse_repair(Depth::Deep)?.findings;
    assert!(!rehearsed.is_empty() && rehearsed.iter().all(|found| found.mended));
    assert_eq!((changes(&rig.device), rig.rows(b'b')), before);

    let mut store = rig.mount(&[]);
    fails!(store.rehearse_repair(Depth::Deep), ErrorKind::BadValue { .. });
    assert_eq!(store.repair(Depth::Deep)?.findings, rehearsed);
    Ok(())
}
