//! A mount or mkfs that must be refused names the cause, and harms nothing.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use bluestore::blockdev::Error::{Busy, InUse, Locked, Missing};
use bluestore::blockdev::FileDevice;
use bluestore::blockdev::conformance::LoopDevice;
use bluestore::{CommitMode, ErrorKind, MkfsOptions, Record, Store, kvstore};
use rstest::rstest;
use tempfile::TempDir;

use crate::devices::loop_device;
use crate::rig::*;

fn mount(path: impl AsRef<Path>) -> bluestore::Result<Store> {
    Store::mount(path, &options(&[]))
}

fn forced() -> MkfsOptions {
    let mut options = MkfsOptions::default();
    options.force = true;
    options
}

fn precious_store(commit: CommitMode) -> Result<TempDir> {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, MIB, &mkfs_options(commit, BLOCK))?;
    mount(&folder)?.commit(C, txn().create_collection().write("a", 0, "precious"))?;
    Ok(folder)
}

#[track_caller]
fn assert_unharmed(folder: &TempDir) {
    let mut store = mount(folder).unwrap();
    assert_holds(&store, "a", b"precious");
    assert_clean(&mut store);
}

/// The same, with RocksDB in `db`.
fn precious_old_store(commit: CommitMode) -> Result<TempDir> {
    let folder = store_with_db_folder(MIB, commit)?;
    let store = Store::mount_on(parts_with_db_folder(&folder)?, &options(&[]))?;
    store.commit(C, txn().create_collection().write("a", 0, "precious"))?;
    Ok(folder)
}

#[test]
fn a_missing_folder_device_or_database_is_named_and_not_created() -> Result {
    let folder = precious_old_store(CommitMode::Journal)?;
    let [block, db, aside] = ["block", "db", "aside"].map(|name| folder.path().join(name));
    fails!(mount(&aside), ErrorKind::NotAStore(path) if *path == aside);
    assert!(!aside.exists());
    fails!(mount(&block), ErrorKind::DatabaseElsewhere);

    fs::rename(&db, &aside)?;
    fails!(mount(&folder), ErrorKind::Kv(kvstore::Error::Missing { path }) if *path == db);
    assert!(!db.exists());
    fs::rename(&aside, &db)?;

    fs::rename(&block, &aside)?;
    fails!(mount(&folder), ErrorKind::NotAStore(_));
    std::os::unix::fs::symlink("unplugged", &block)?;
    fails!(mount(&folder), ErrorKind::Device(Missing(_)));
    fs::rename(&aside, &block)?;
    assert_unharmed(&folder);
    Ok(())
}

#[test]
fn a_mounted_store_is_locked_against_mount_mkfs_and_growth() -> Result {
    let (folder, other) = (precious_store(CommitMode::Journal)?, tempfile::tempdir()?);
    let store = mount(&folder)?;
    fails!(mount(&folder), ErrorKind::Device(Locked(_)));
    fails!(Store::mkfs(&folder, MIB, &forced()), ErrorKind::Device(Locked(_)));
    let over_its_device = Store::mkfs(&other, link(folder.path().join("block")), &forced());
    fails!(over_its_device, ErrorKind::Device(Locked(_)));
    fails!(Store::grow_file(&folder, GIB, &Default::default()), ErrorKind::Device(Locked(_)));
    store.unmount()?;
    assert_unharmed(&folder);
    Ok(())
}

#[test]
fn a_foreign_cut_damaged_or_newer_device_is_named_and_not_written() -> Result {
    let folder = precious_store(CommitMode::Journal)?;
    let block = folder.path().join("block");
    let good = fs::read(&block)?;
    let mount_with = |bytes: &[u8]| {
        fs::write(&block, bytes).unwrap();
        let outcome = mount(&folder);
        assert!(fs::read(&block).unwrap() == bytes);
        outcome
    };
    fails!(mount_with(&noise(1, MIB)), ErrorKind::NoLabel);
    fails!(mount_with(&vec![0; 1 << 20]), ErrorKind::NoLabel);
    fails!(mount_with(&[]), ErrorKind::DeviceTooSmall { size: 0, .. });
    let short = mount_with(&good[..good.len() - 4096]);
    fails!(short, ErrorKind::DeviceTooSmall { needed, .. } if *needed == good.len() as u64);

    let newer = patched(&good, 16, &[4]);
    let damaged = [MIB, MIB + MIB / 2].iter().fold(newer.clone(), |it, &at| patched(&it, at, &[0]));
    fails!(mount_with(&damaged), ErrorKind::Damaged(Record::Label));
    let newer = patched(&newer, 508, &crc_fast::crc32_iscsi(&newer[..508]).to_le_bytes());
    let error = fails!(mount_with(&newer), ErrorKind::NewerFormat(4));
    assert_eq!(error.to_string(), "the store has format 4; this version reads up to format 3");

    fs::write(&block, good)?;
    assert_unharmed(&folder);
    Ok(())
}

#[rstest]
fn the_database_of_another_store_is_refused(
    #[values(CommitMode::Journal, CommitMode::KvLog)] theirs: CommitMode,
) -> Result {
    let stores = [precious_old_store(CommitMode::Journal)?, precious_old_store(theirs)?];
    let swap = || {
        let [ours, theirs] = stores.each_ref().map(|store| store.path().join("db"));
        let aside = ours.with_extension("aside");
        fs::rename(&ours, &aside).and(fs::rename(&theirs, &ours)).and(fs::rename(&aside, &theirs))
    };
    let uuids = stores.each_ref().map(|store| uuid_of(store).unwrap());
    swap()?;
    for store in &stores {
        let error = fails!(mount(store), ErrorKind::WrongDatabase { .. });
        assert!(uuids.iter().all(|uuid| error.to_string().contains(uuid)), "{error}");
    }
    swap()?;
    stores.iter().for_each(assert_unharmed);
    Ok(())
}

#[test]
fn mkfs_replaces_a_store_only_by_force_and_only_with_one_that_works() -> Result {
    let folder = precious_store(CommitMode::Journal)?;
    fails!(Store::mkfs(&folder, MIB, &Default::default()), ErrorKind::StoreExists);
    fails!(Store::mkfs(&folder, 64 * KIB, &forced()), ErrorKind::DeviceTooSmall { .. });
    let on = |name| Store::mkfs(&folder, link(folder.path().join(name)), &forced());
    fails!(on("absent"), ErrorKind::Device(Missing(_)));
    fails!(on("block"), ErrorKind::BadValue { .. });
    assert_eq!(fs::read_dir(&folder)?.count(), 1);
    assert_unharmed(&folder);

    Store::mkfs(&folder, MIB, &forced())?;
    assert!(mount(&folder)?.collections()?.is_empty());
    Ok(())
}

#[test]
fn mkfs_refuses_bad_geometry_and_leaves_no_folder() -> Result {
    let scratch = tempfile::tempdir()?;
    let path = scratch.path().join("store");
    for unit in [0, 512, 12 * KIB, 128 * KIB] {
        let made = Store::mkfs(&path, GIB, &mkfs_options(CommitMode::Journal, unit));
        fails!(made, ErrorKind::BadValue { what, .. } if what == "allocation unit");
    }
    for size in [0, BLOCK, 2 * GIB] {
        let mut options = MkfsOptions::default();
        options.journal_size = Some(size);
        let made = Store::mkfs(&path, 4 * GIB, &options);
        fails!(made, ErrorKind::BadValue { what, .. } if what == "journal size");
    }
    let smallest = 384 * KIB;
    let made = Store::mkfs(&path, smallest - 1, &Default::default());
    fails!(made, ErrorKind::DeviceTooSmall { needed, .. } if *needed == smallest);
    fails!(Store::mkfs(&path, u64::MAX, &Default::default()), ErrorKind::Io { .. });
    assert!(!path.exists());

    Store::mkfs(&path, smallest, &Default::default())?;
    crate::full::fill_beside_metadata(&mut with_collection(mount(&path)?), "a")
}

#[rstest]
#[case::at_its_start(1080)]
#[case::at_its_end(16 * MIB - 512)]
fn mkfs_overwrites_a_device_with_a_signature_only_by_force(#[case] offset: u64) -> Result {
    let scratch = tempfile::tempdir()?;
    let [path, device] = ["store", "device"].map(|name| scratch.path().join(name));
    let file = File::create_new(&device)?;
    file.set_len(16 * MIB).and(file.write_all_at(b"signature", offset))?;
    let before = fs::read(&device)?;
    fails!(Store::mkfs(&path, link(&device), &Default::default()), ErrorKind::DeviceNotBlank);
    assert!(!path.exists() && fs::read(&device)? == before);
    Store::mkfs(&path, link(&device), &forced())?;
    assert_clean(&mut mount(&path)?);
    Ok(())
}

#[test]
fn mkfs_refuses_a_mounted_device_even_by_force() -> Result {
    let scratch = tempfile::tempdir()?;
    let Some(disk) = loop_device(scratch.path(), 4 * MIB, 512)? else { return Ok(()) };
    // The claim on the device that a mounted filesystem holds.
    let exclusive = nix::fcntl::OFlag::O_EXCL.bits();
    let _claim = File::options().read(true).custom_flags(exclusive).open(disk.path())?;
    let path = scratch.path().join("store");
    fails!(Store::mkfs(&path, link(disk.path()), &forced()), ErrorKind::Device(Busy(_)));
    assert!(!path.exists() && fs::read(disk.path())?.iter().all(|&byte| byte == 0));
    Ok(())
}

#[rstest]
fn mkfs_spares_what_is_not_a_stores_even_by_force(
    #[values("db/notes.sql", "db", "block")] name: &str,
) -> Result {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join(name);
    fs::create_dir_all(file.parent().unwrap())?;
    fs::write(&file, noise(1, MIB))?;
    for options in [MkfsOptions::default(), forced()] {
        fails!(Store::mkfs(&folder, MIB, &options), ErrorKind::InTheWay(path) if file.starts_with(path));
    }
    assert!(fs::read(&file)? == noise(1, MIB));
    Ok(())
}

#[rstest]
fn half_a_store_is_replaced_by_force(#[values("db", "block")] lost: &str) -> Result {
    let folder = precious_old_store(CommitMode::Journal)?;
    fs::rename(folder.path().join(lost), folder.path().join("aside"))?;
    fails!(Store::mkfs(&folder, MIB, &Default::default()), ErrorKind::StoreExists);
    Store::mkfs(&folder, MIB, &forced())?;
    assert!(mount(&folder)?.collections()?.is_empty());
    Ok(())
}

#[test]
fn mkfs_spares_a_users_own_db_beside_a_stores_device() -> Result {
    let folder = precious_store(CommitMode::Journal)?;
    let db = folder.path().join("db");
    fs::create_dir(&db).and_then(|()| fs::write(db.join("notes.sql"), "mine"))?;
    fails!(Store::mkfs(&folder, MIB, &forced()), ErrorKind::InTheWay(path) if *path == db);
    assert_eq!(fs::read(db.join("notes.sql"))?, b"mine");
    Ok(())
}

/// The UUID of the store in `folder`.
fn uuid_of(folder: impl AsRef<Path>) -> Result<String> {
    Ok(Store::mount(folder, &options(&[("read_only", "true")]))?.label().uuid.clone())
}

#[rstest]
fn what_an_interrupted_mkfs_leaves_is_no_store_and_blocks_no_other(
    #[values(false, true)] on_device: bool,
) -> Result {
    let (folder, device) = (tempfile::tempdir()?, tempfile::NamedTempFile::new()?);
    device.as_file().set_len(8 * MIB)?;
    let mkfs = || match on_device {
        true => Store::mkfs(&folder, link(&device), &Default::default()),
        false => Store::mkfs(&folder, MIB, &Default::default()),
    };
    mkfs()?;
    let block = folder.path().join("block");
    let label = bluestore::Label::read(&FileDevice::open(&block, &Default::default())?)?;
    fs::rename(&block, block.with_extension(format!("unfinished-{}", label.uuid)))?;
    fs::create_dir(folder.path().join(format!("db.unfinished-{}", label.uuid)))?;
    fails!(mount(&folder), ErrorKind::NotAStore(_));
    mkfs()?;
    assert_ne!(uuid_of(&folder)?, label.uuid);
    assert_eq!(fs::read_dir(&folder)?.count(), 1);
    Ok(())
}

#[rstest]
fn a_leftover_beside_a_store_does_not_give_the_store_away(
    #[values("block", "db")] name: &str,
) -> Result {
    let folder = precious_store(CommitMode::Journal)?;
    fs::write(folder.path().join(format!("{name}.unfinished-{}", uuid_of(&folder)?)), "")?;
    fs::write(folder.path().join(format!("{name}.unfinished-notes")), "mine")?;
    fails!(Store::mkfs(&folder, MIB, &Default::default()), ErrorKind::StoreExists);
    assert_eq!(fs::read_dir(&folder)?.count(), 2);
    assert_unharmed(&folder);
    Ok(())
}

#[test]
fn a_leftover_does_not_give_away_another_stores_database() -> Result {
    let (folder, other) =
        (precious_old_store(CommitMode::Journal)?, precious_store(CommitMode::Journal)?);
    let [block, aside] = ["block", "aside"].map(|name| folder.path().join(name));
    fs::rename(&block, &aside)?;
    fs::write(block.with_extension(format!("unfinished-{}", uuid_of(&other)?)), "")?;
    fails!(Store::mkfs(&folder, MIB, &Default::default()), ErrorKind::StoreExists);
    fs::rename(&aside, &block)?;
    assert_unharmed(&folder);
    Ok(())
}

#[test]
fn mkfs_refuses_the_file_behind_a_loop_device_even_by_force() -> Result {
    let folder = precious_store(CommitMode::Journal)?;
    let (block, other) = (folder.path().join("block"), tempfile::tempdir()?);
    let Some(disk) = LoopDevice::attach(&block, 512)? else { return Ok(()) };
    fails!(Store::mkfs(&other, link(&block), &forced()), ErrorKind::Device(InUse { .. }));
    fails!(Store::mkfs(&folder, MIB, &forced()), ErrorKind::Device(InUse { .. }));
    drop(disk);
    assert_unharmed(&folder);
    Ok(())
}
