//! Real files and block devices, with RocksDB.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::Store;
use bluestore::blockdev::conformance::LoopDevice;
use rstest::rstest;

use crate::rig::*;
use crate::space::fill;
use crate::writes::write_every_way;

/// A blank loop device, or `None` after saying that the test is skipped.
pub(crate) fn loop_device(folder: &Path, size: u64, sector: u32) -> Result<Option<LoopDevice>> {
    let backing = folder.join("backing");
    File::create_new(&backing)?.set_len(size)?;
    Ok(LoopDevice::attach(backing, sector)?)
}

fn exercise(path: &Path, settings: Settings<'_>) -> Result {
    let store = with_collection(Store::mount(path, &options(settings))?);
    let expected = write_every_way(&store)?;
    store.unmount()?;
    let mut store = Store::mount(path, &options(settings))?;
    assert_holds(&store, "mixed", &expected);
    assert!(store.read_async(C, "mixed", 0, u64::MAX).wait()? == expected);
    store.commit(C, txn().remove("twin"))?;
    fill(&mut store, "rest")?;
    Ok(store.unmount()?)
}

#[rstest]
fn objects_of_awkward_sizes_come_back(#[values(Journal, KvLog)] commit: CommitMode) -> Result {
    let (folder, sizes) = (tempfile::tempdir()?, [0, 1, 4095, 4097, 70_000_001]);
    Store::mkfs(&folder, 128 * MIB, &mkfs_options(commit, BLOCK))?;
    let store = with_collection(Store::mount(&folder, &options(&[]))?);
    for size in sizes {
        store.commit(C, txn().write(size.to_string(), 0, noise(size, size)))?;
    }
    store.unmount()?;
    let mut store = Store::mount(&folder, &options(&[]))?;
    sizes.iter().for_each(|&size| assert_holds(&store, &size.to_string(), &noise(size, size)));
    assert_eq!(store.statfs()?.stored, sizes.iter().sum::<u64>());
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn every_kind_of_write_works_on_a_sparse_file(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values("aio", "io_uring")] backend: &str,
) -> Result {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, 20 * MIB + 777, &mkfs_options(commit, BLOCK))?;
    exercise(folder.path(), &[("backend", backend)])
}

#[rstest]
fn every_kind_of_write_works_on_a_block_device(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(512, 4096)] sector: u32,
) -> Result {
    let scratch = tempfile::tempdir()?;
    let Some(disk) = loop_device(scratch.path(), 8 * MIB + 4608, sector)? else { return Ok(()) };
    let path = scratch.path().join("store");
    Store::mkfs(&path, link(disk.path()), &mkfs_options(commit, BLOCK))?;
    exercise(&path, &[("discard", "true")])
}

#[rstest]
fn a_block_device_is_a_store_by_itself(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(512, 4096)] sector: u32,
) -> Result {
    let scratch = tempfile::tempdir()?;
    let Some(disk) = loop_device(scratch.path(), 20 * MIB + 4608, sector)? else { return Ok(()) };
    Store::mkfs(disk.path(), bluestore::Backing::InPlace, &mkfs_options(commit, BLOCK))?;
    exercise(disk.path(), &[("discard", "true")])
}

#[rstest]
fn a_queue_of_depth_one_takes_deep_batches_and_a_flood_of_deferred_writes(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, 64 * MIB, &mkfs_options(commit, 16 * KIB))?;
    let shallow = [("queue_depth", "1"), ("deferred_batch_ops", "8"), ("cache_size", "0")];
    let mut store = with_collection(Store::mount(&folder, &options(&shallow))?);
    // One block of each unit, so that no two writes join.
    let (offsets, mut deep) = (|| (0..300).map(|nth| nth * 16 * KIB), txn());
    offsets().for_each(|offset| _ = deep.write("a", offset, noise(offset, BLOCK)));
    store.commit(C, &deep)?;
    assert!(counter(&store, "device_writes") >= 300);
    for offset in offsets() {
        drop(store.submit(C, txn().write("a", offset + 9, "deferred"))?);
    }
    assert_clean(&mut store);
    assert_eq!(counter(&store, "write_in_place"), 300);
    for offset in offsets() {
        let expected = patched(&noise(offset, BLOCK), 9, b"deferred");
        assert!(store.read(C, "a", offset, BLOCK)? == expected);
    }
    Ok(())
}

#[test]
fn prefill_allocates_the_file_and_discard_gives_it_back() -> Result {
    let (folder, mut mkfs) = (tempfile::tempdir()?, mkfs_options(KvLog, BLOCK));
    let on_disk = || folder.path().join("block").metadata().unwrap().blocks() * 512;
    Store::mkfs(&folder, 32 * MIB, &mkfs)?;
    assert!(on_disk() < 9 * MIB);
    (mkfs.prefill, mkfs.force) = (true, true);
    Store::mkfs(&folder, 32 * MIB, &mkfs)?;
    assert!(on_disk() >= 40 * MIB);

    let store = with_collection(Store::mount(&folder, &options(&[("discard", "true")]))?);
    store.commit(C, txn().write("a", 0, noise(1, 8 * MIB)).remove("a"))?;
    store.drain()?;
    assert!(on_disk() < 33 * MIB);
    Ok(())
}

#[test]
fn a_file_grows_and_never_shrinks() -> Result {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, MIB + 5000, &Default::default())?;
    fill(&mut with_collection(Store::mount(&folder, &options(&[]))?), "first")?;
    let shrunk = Store::grow_file(&folder, MIB, &Default::default());
    fails!(shrunk, bluestore::ErrorKind::BadValue { .. });
    Store::grow_file(&folder, 3 * MIB + 5000, &Default::default())?;
    assert_eq!(Store::mount(&folder, &options(&[]))?.expand()?, 2 * MIB);
    fill(&mut Store::mount(&folder, &options(&[]))?, "second")
}
