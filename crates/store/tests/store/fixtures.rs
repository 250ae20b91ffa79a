//! Stores that earlier versions wrote. `docs/format.md` says how to add the next format's.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::kvstore::{KvStore, Prefix, RocksKv};
use bluestore::{Compression, ErrorKind, FORMAT_VERSION, MountEvent, Store, merge_router};
use rstest::rstest;
use tempfile::TempDir;

use crate::rig::*;

fn archive(format: u32, commit: CommitMode) -> PathBuf {
    let name = format!("tests/fixtures/format-{format}-{commit}.tar.zst");
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

/// Makes a store, and archives it while it is mounted, as a crash would leave it.
fn generate(commit: CommitMode, to: &Path) -> Result {
    let (folder, mut mkfs) = (tempfile::tempdir()?, mkfs_options(commit, BLOCK));
    mkfs.journal_size = (commit == Journal).then_some(256 * KIB);
    Store::mkfs(&folder, 16 * MIB, &mkfs)?;

    let store = with_collection(Store::mount(&folder, &options(&[]))?);
    let mut work = txn();
    work.write("plain", 0, noise(1, 10_000)).write("plain", 1 << 32, "far");
    work.write("source", 0, noise(2, 9000)).attr_set("source", "colour", "blue");
    work.omap_set("source", "key", "value").omap_set_header("source", "header");
    work.clone_object("source", "clone").touch(b"\0\xff/").touch("removed");
    work.write("small", 0, "in its onode");
    work.set_compression(Some(Compression::Lz4)).write("lz4", 0, text(3, 100_000));
    work.set_compression(Some(Compression::Zstd)).write("zstd", 0, text(4, 100_000));
    store.commit(C, &work)?;
    store.unmount()?;

    let store = Store::mount(&folder, &options(LAZY))?;
    store.commit(C, txn().write("plain", 4090, "deferred").remove("removed"))?;
    store.commit(C, txn().write("clone", 0, "own").omap_set("clone", "late", "too"))?;
    let mut upload = store.upload(C, "plain")?;
    upload.append("never finished")?;
    store.commit(C, txn().write("tail", 0, noise(5, 5000)))?;

    let mut tar = tar::Builder::new(zstd::Encoder::new(File::create_new(to)?, 3)?);
    tar.mode(tar::HeaderMode::Deterministic);
    tar.append_path_with_name(folder.path().join("block"), "block")?;
    tar.into_inner()?.finish()?;
    Ok(())
}

fn unpack(archive: &Path) -> Result<TempDir> {
    let folder = tempfile::tempdir()?;
    tar::Archive::new(zstd::Decoder::new(File::open(archive)?)?).unpack(&folder)?;
    Ok(folder)
}

fn verify_contents(store: &mut Store) -> Result {
    assert!(store.read(C, "plain", 0, 10_000)? == patched(&noise(1, 10_000), 4090, b"deferred"));
    assert_eq!(store.read(C, "plain", (1 << 32) - 1, 99)?, "\0far");
    assert_holds(store, "source", &noise(2, 9000));
    assert_holds(store, "clone", &patched(&noise(2, 9000), 0, b"own"));
    assert_holds(store, "tail", &noise(5, 5000));
    assert!(store.placements(C, "clone", BLOCK..9000, 1)?[0].shared);
    for (name, seed, algorithm) in [("lz4", 3, Compression::Lz4), ("zstd", 4, Compression::Zstd)] {
        assert_holds(store, name, &text(seed, 100_000));
        assert_eq!(store.placements(C, name, 0..1, 1)?[0].compression, algorithm);
    }
    assert_eq!(store.attr_get(C, "clone", "colour")?.unwrap(), "blue");
    assert_eq!(store.omap_get_header(C, "clone")?.unwrap(), "header");
    assert_eq!(store.omap_get(C, "source", "key")?.unwrap(), "value");
    assert_eq!(omap_keys(store, "clone"), ["key", "late"]);
    assert_eq!(store.stat_collection(C)?.compression, Some(Compression::Zstd));
    assert!(store.exists(C, b"\0\xff/")? && !store.exists(C, "removed")?);
    let has_small = store.exists(C, "small")?;
    assert!(!has_small || store.read(C, "small", 0, 99)? == "in its onode");
    assert_eq!(store.statfs()?.objects, 7 + u64::from(has_small));
    assert_clean(store);
    Ok(())
}

fn verify(archive: &Path, format: u32, commit: CommitMode) -> Result {
    let folder = unpack(archive)?;
    let before = fs::read(folder.path().join("block"))?;
    let mut store = Store::mount(&folder, &options(&[("read_only", "true")]))?;
    assert_eq!((store.label().format, store.label().commit), (format, commit));
    verify_contents(&mut store)?;
    drop(store);
    assert!(fs::read(folder.path().join("block"))? == before);

    let mut store = Store::mount(&folder, &options(&[]))?;
    assert_eq!((store.label().format, store.label().commit), (FORMAT_VERSION, commit));
    assert_eq!(store.exists(C, "small")?, format > 1);
    let events = store.mount_events();
    assert!(events.contains(&MountEvent::Redone(1)), "{events:?}");
    assert_eq!(events.iter().any(|it| matches!(it, MountEvent::Replayed(_))), commit == Journal);
    assert_eq!(events.contains(&MountEvent::Upgraded(format)), format < FORMAT_VERSION);
    assert_eq!(events.contains(&MountEvent::MovedDatabase), format == 1);
    assert_eq!(store.metrics().gauges["bluefs_unprotected_bytes"], 0);
    verify_contents(&mut store)?;
    store.compact()?;
    store.unmount()?;

    // Replayed rows stay gone through a compaction.
    let exported = tempfile::tempdir()?;
    Store::export_db(&folder, &exported, &options(&[]))?;
    let kv = RocksKv::open(&exported, merge_router(), &Default::default())?;
    assert_eq!(kv.scan(Prefix::new(b'L'), &[], None).count(), 0);
    let mut store = Store::mount(folder.path().join("block"), &options(&[]))?;
    assert_eq!(store.mount_events(), []);
    crate::full::fill_beside_metadata(&mut store, "rest")?;
    store.commit(C, txn().remove("rest"))?;
    verify_contents(&mut store)
}

#[rstest]
fn a_crashed_store_of_each_format_is_recovered(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    (1..=FORMAT_VERSION).try_for_each(|format| verify(&archive(format, commit), format, commit))
}

#[rstest]
fn a_device_without_room_for_the_upgrade_is_read_until_it_has_grown(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let folder = unpack(&archive(1, commit))?;
    let [block, device] = ["block", "device"].map(|name| folder.path().join(name));
    fs::rename(&block, &device).and_then(|()| std::os::unix::fs::symlink(&device, &block))?;
    let mut store = Store::mount(&folder, &options(&[]))?;
    let Some(&MountEvent::NoSpaceToUpgrade { missing, .. }) = store.mount_events().last() else {
        panic!("{:?}", store.mount_events());
    };
    let error = fails!(store.commit(C, txn().touch("a")), ErrorKind::NoSpaceToUpgrade { .. });
    assert!(error.to_string().contains("grow the device"), "{error}");
    verify_contents(&mut store)?;
    drop(store);

    File::options().write(true).open(&device)?.set_len(MIB + missing)?;
    let mut store = Store::mount(&folder, &options(&[]))?;
    assert_eq!(store.label().format, FORMAT_VERSION);
    verify_contents(&mut store)
}

#[rstest]
fn an_old_store_on_a_key_value_store_of_ones_own_is_upgraded(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let folder = unpack(&archive(1, commit))?;
    let mut store = Store::mount_on(parts_with_db_folder(&folder)?, &options(&[]))?;
    assert!(store.mount_events().contains(&MountEvent::Upgraded(1)));
    verify_contents(&mut store)
}

#[test]
fn an_upgrade_spares_a_linked_db_and_a_backup_of_one() -> Result {
    let folder = unpack(&archive(1, Journal))?;
    let [db, aside] = ["db", "aside"].map(|name| folder.path().join(name));
    fs::rename(&db, &aside).and_then(|()| std::os::unix::fs::symlink(&aside, &db))?;
    fails!(Store::mount(&folder, &options(&[])), ErrorKind::BadValue { .. });
    fs::remove_file(&db)?;
    assert!(std::process::Command::new("cp").arg("-a").args([&aside, &db]).status()?.success());
    Store::mount(&folder, &options(&[]))?.unmount()?;
    fs::rename(&aside, &db)?;
    verify_contents(&mut Store::mount(&folder, &options(&[]))?)?;
    assert!(RocksKv::exists(&db));
    Ok(())
}

#[rstest]
fn a_store_that_crashed_just_now_is_recovered(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let scratch = tempfile::tempdir()?;
    let archive = scratch.path().join("archive");
    generate(commit, &archive)?;
    verify(&archive, FORMAT_VERSION, commit)
}

#[test]
#[ignore = "writes into the source tree; run it once for each new format"]
fn add_the_fixtures_of_this_format() -> Result {
    for commit in [Journal, KvLog] {
        let archive = archive(FORMAT_VERSION, commit);
        generate(commit, &archive)?;
        verify(&archive, FORMAT_VERSION, commit)?;
    }
    Ok(())
}
