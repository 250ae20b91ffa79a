//! A sparse file, and the filesystem under it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bluestore::allocator::AllocatorKind;
use bluestore::freelist::{BitmapFreelist, Freelist};
use bluestore::kvstore::{Batch, KvStore, RocksKv};
use bluestore::{Depth, MkfsOptions, Parts, Store, merge_router};
use rstest::rstest;

use crate::rig::*;

fn on_disk(folder: &Path) -> u64 {
    folder.join("block").metadata().unwrap().blocks() * 512
}

/// A mounted store that has just had 40 MiB removed, and what its file took when it was new.
fn emptied(folder: &Path, mkfs: &MkfsOptions) -> Result<(Store, u64)> {
    Store::mkfs(folder, 64 * MIB, mkfs)?;
    let new = on_disk(folder);
    let store = with_collection(Store::mount(folder, &options(&[]))?);
    store.commit(C, txn().write("a", 0, noise(1, 40 * MIB)).write("kept", 0, noise(2, BLOCK)))?;
    assert!(on_disk(folder) >= 40 * MIB);
    store.commit(C, txn().remove("a"))?;
    Ok((store, new))
}

#[rstest]
fn freed_space_goes_back_at_unmount_or_else_at_the_next_mount(
    #[values(false, true)] dropped: bool,
) -> Result {
    let folder = tempfile::tempdir()?;
    let (store, new) = emptied(folder.path(), &MkfsOptions::default())?;
    if dropped {
        drop(store);
        Store::mount(&folder, &options(&[]))?.unmount()?;
    } else {
        store.unmount()?;
    }
    assert!(on_disk(folder.path()) < new + 2 * MIB);
    assert_holds(&Store::mount(&folder, &options(&[]))?, "kept", &noise(2, BLOCK));
    Ok(())
}

#[test]
fn freed_space_goes_back_while_the_store_is_idle() -> Result {
    let folder = tempfile::tempdir()?;
    let (mut store, _) = emptied(folder.path(), &MkfsOptions::default())?;
    eventually("the file shrank", || on_disk(folder.path()) < 24 * MIB);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn no_hole_is_punched_in_data_that_the_freelist_wrongly_calls_free() -> Result {
    let folder = store_with_db_folder(64 * MIB, Default::default())?;
    let store = with_collection(Store::mount_on(parts_with_db_folder(&folder)?, &options(&[]))?);
    store.commit(C, txn().write("a", 0, noise(1, 8 * MIB)))?;
    let start = address_of(&store, "a", 0);
    store.unmount()?;

    let kv = RocksKv::open(folder.path().join("db"), merge_router(), &Default::default())?;
    let mut batch = Batch::new();
    BitmapFreelist::open(&kv)?.release(start..start + 8 * MIB, &mut batch)?;
    kv.submit_sync(&batch)?;
    drop(kv);
    let mut store = Store::mount(&folder, &options(&[]))?;
    assert!(store.repair(Depth::Deep)?.findings.iter().all(|found| found.mended));
    assert_holds(&store, "a", &noise(1, 8 * MIB));
    Ok(())
}

#[rstest]
fn replacing_values_reuses_their_space_whoever_made_the_allocator(
    #[values(false, true)] is_own: bool,
) -> Result {
    let (folder, options) = (tempfile::tempdir()?, options(&[]));
    Store::mkfs(&folder, GIB, &MkfsOptions::default())?;
    let mut parts = Parts::open(&folder, &options)?;
    if is_own {
        parts = parts.allocator(|geometry| AllocatorKind::Tree.build(geometry));
    }
    let store = with_collection(Store::mount_on(parts, &options)?);
    let (mut rng, data) = (fastrand::Rng::with_seed(1), noise(1, 256 * KIB));
    for nth in 0..1500 {
        let (name, len) = ((nth % 300).to_string(), 4096.0 * 64_f64.powf(rng.f64()));
        let value = data.slice(..len as usize);
        store.commit(C, txn().touch(&name).truncate(&name, 0).write(&name, 0, value))?;
        store.drain()?;
    }
    let untouched = store.free_extents()?.last().unwrap()?;
    let space = store.statfs()?;
    let reached = untouched.start - store.label().data().start - space.metadata;
    assert!(reached < space.stored / 2 * 3, "{reached} for {space:?}");
    Ok(())
}

#[rstest]
#[case::small_commits(BLOCK, false, true)]
#[case::large_ones(256 * KIB, false, false)]
#[case::no_holes(BLOCK, true, false)]
fn holes_are_filled_ahead_of_small_commits_and_no_data_with_them(
    #[case] len: u64,
    #[case] prefill: bool,
    #[case] fills: bool,
) -> Result {
    let (folder, mut mkfs) = (tempfile::tempdir()?, MkfsOptions::default());
    mkfs.prefill = prefill;
    Store::mkfs(&folder, 32 * MIB, &mkfs)?;
    let (new, store) = (on_disk(folder.path()), Store::mount(&folder, &options(&[]))?);
    let (each, names) = (MIB, ["a", "b", "c"]);
    std::thread::scope(|scope| {
        for (seed, name) in (0..).zip(names) {
            let (store, data) = (&store, noise(seed, each));
            scope.spawn(move || {
                for offset in (0..each).step_by(len as usize) {
                    let (part, mut txn) =
                        (data.slice(offset as usize..(offset + len) as usize), txn());
                    if offset == 0 {
                        txn.create_collection();
                    }
                    store.commit(name, txn.write("o", offset, part)).unwrap();
                }
            });
        }
    });
    let zeros = counter(&store, "zeroed_ahead_bytes");
    assert!((zeros > 0) == fills && zeros <= 2 * 3 * each, "{zeros}");
    store.unmount()?;
    assert!(on_disk(folder.path()) < new + 3 * each + 2 * MIB);

    let mut store = Store::mount(&folder, &options(&[]))?;
    for (seed, name) in (0..).zip(names) {
        assert!(store.read(name, "o", 0, each)? == noise(seed, each));
    }
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_prefilled_file_stays_filled() -> Result {
    let (folder, mut mkfs) = (tempfile::tempdir()?, MkfsOptions::default());
    mkfs.prefill = true;
    emptied(folder.path(), &mkfs)?.0.unmount()?;
    assert!(on_disk(folder.path()) >= 64 * MIB);
    Ok(())
}
