//! A device and a database from different times are refused, and a crash never looks like that.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::Mismatch::{DatabaseOlder, DeviceOlder, Diverged};
use bluestore::{Depth, ErrorKind, Mismatch, Problem, Record, Store};
use rstest::rstest;
use tempfile::TempDir;

use crate::rig::*;

const ACCEPT: Settings<'_> = &[("accept_mismatch", "true")];

fn mount(folder: &TempDir, settings: Settings<'_>) -> bluestore::Result<Store> {
    Store::mount_on(parts_with_db_folder(folder)?, &options(settings))
}

fn put(folder: &TempDir, name: &str) -> Result {
    let store = mount(folder, &[])?;
    store.commit(C, txn().write(name, 0, name.repeat(5000)))?;
    Ok(store.unmount()?)
}

fn store_with_old(commit: CommitMode) -> Result<TempDir> {
    let folder = store_with_db_folder(MIB, commit)?;
    drop(with_collection(mount(&folder, &[])?));
    put(&folder, "old")?;
    Ok(folder)
}

type Files = BTreeMap<PathBuf, Vec<u8>>;

/// A store's files, by their path within its folder.
fn files(folder: &TempDir) -> Result<Files> {
    let names = fs::read_dir(folder.path().join("db"))?;
    let names = names.map(|entry| Path::new("db").join(entry.unwrap().file_name()));
    // A mounted RocksDB may remove a file meanwhile.
    let read = |name| Some((fs::read(folder.path().join(&name)).ok()?, name));
    Ok(names.chain(["block".into()]).filter_map(read).map(|(bytes, name)| (name, bytes)).collect())
}

/// A store with the device of one copy and the database of another.
fn assemble(device: &Files, database: &Files) -> Result<TempDir> {
    let folder = tempfile::tempdir()?;
    fs::create_dir(folder.path().join("db"))?;
    for (name, bytes) in database {
        fs::write(folder.path().join(name), bytes)?;
    }
    fs::write(folder.path().join("block"), &device[Path::new("block")])?;
    Ok(folder)
}

/// Mounts by the path, so that the store opens RocksDB itself. A refusal must change no byte, though
/// the file may have got its room for the upgrade.
fn mount_by_path(folder: &TempDir) -> bluestore::Result<Store> {
    let before = files(folder).unwrap();
    Store::mount(folder, &options(&[])).inspect_err(|_| {
        let block = fs::File::options().write(true).open(folder.path().join("block")).unwrap();
        block.set_len(before[Path::new("block")].len() as u64).unwrap();
        assert!(files(folder).unwrap() == before, "the refusal changed a file");
    })
}

#[track_caller]
fn assert_refused(folder: &TempDir, expected: Mismatch) {
    fails!(mount_by_path(folder), ErrorKind::Mismatch(found) if *found == expected);
    fails!(mount(folder, &[]), ErrorKind::Mismatch(found) if *found == expected);
}

#[rstest]
fn an_older_database_is_refused_until_it_is_accepted_once(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let folder = store_with_old(commit)?;
    let backup = files(&folder)?;
    put(&folder, "new")?;
    let restored = assemble(&files(&folder)?, &backup)?;
    assert_refused(&restored, DatabaseOlder);
    let message = mount(&restored, &[]).unwrap_err().to_string();
    assert!(message.starts_with("the database is older") && message.contains("accept_mismatch"));

    drop(mount(&restored, ACCEPT)?);
    let mut store = mount(&restored, &[])?;
    assert_eq!(names(&store, C), ["old"]);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn an_older_device_is_refused_and_once_accepted_fsck_names_what_it_lacks(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let folder = store_with_old(commit)?;
    let backup = files(&folder)?;
    put(&folder, "new")?;
    let restored = assemble(&backup, &files(&folder)?)?;
    assert_refused(&restored, DeviceOlder);

    drop(mount(&restored, ACCEPT)?);
    let findings = mount(&restored, &[])?.fsck(Depth::Deep)?.findings;
    assert_eq!(findings.len(), 4);
    for finding in findings {
        assert!(matches!(finding.problem, Problem::BadData { .. }));
        assert_eq!(finding.object.unwrap().1, b"new");
    }
    Ok(())
}

#[test]
fn a_device_from_before_an_expansion_is_accepted_once_it_is_as_large() -> Result {
    let grow = |folder: &TempDir| {
        fs::File::options().write(true).open(folder.path().join("block"))?.set_len(2 * MIB)
    };
    let folder = store_with_old(Journal)?;
    let backup = files(&folder)?;
    grow(&folder)?;
    mount(&folder, &[])?.expand()?;
    let restored = assemble(&backup, &files(&folder)?)?;
    fails!(mount(&restored, ACCEPT), ErrorKind::DeviceTooSmall { needed, .. } if *needed == 2 * MIB);
    assert_refused(&restored, DeviceOlder);
    grow(&restored)?;
    drop(mount(&restored, ACCEPT)?);
    assert_clean(&mut mount(&restored, &[])?);
    Ok(())
}

#[rstest]
fn halves_of_two_copies_that_were_used_alike_are_refused(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let ours = store_with_old(commit)?;
    let theirs = assemble(&files(&ours)?, &files(&ours)?)?;
    for folder in [&ours, &theirs] {
        mount(folder, LAZY)?.commit(C, txn().touch("new"))?;
    }
    assert_refused(&assemble(&files(&ours)?, &files(&theirs)?)?, Diverged);
    Ok(())
}

#[rstest]
fn a_half_that_was_copied_during_the_last_mount_is_refused(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(false, true)] dropped: bool,
) -> Result {
    let folder = store_with_old(commit)?;
    let store = mount(&folder, LAZY)?;
    store.commit(C, txn().touch("early"))?;
    let early = files(&folder)?;
    store.commit(C, txn().touch("late"))?;
    if dropped {
        drop(store)
    } else {
        store.unmount()?
    }
    assert_refused(&assemble(&files(&folder)?, &early)?, DatabaseOlder);
    assert_refused(&assemble(&early, &files(&folder)?)?, DeviceOlder);
    Ok(())
}

#[test]
fn a_database_that_the_journal_has_left_behind_is_refused_after_a_crash_and_can_be_accepted()
-> Result {
    let folder = store_with_old(Journal)?;
    let store = mount(&folder, LAZY)?;
    let early = files(&folder)?;
    // The ring has sixteen blocks.
    (0..40).try_for_each(|nth| store.commit(C, txn().touch(format!("{nth}"))))?;
    let restored = assemble(&files(&folder)?, &early)?;
    assert_refused(&restored, DatabaseOlder);
    assert_eq!(names(&mount(&restored, ACCEPT)?, C), ["old"]);
    Ok(())
}

#[test]
fn a_database_that_the_journal_can_bring_up_to_date_loses_nothing() -> Result {
    let folder = store_with_old(Journal)?;
    let store = mount(&folder, LAZY)?;
    let early = files(&folder)?;
    store.commit(C, txn().touch("new"))?;
    assert_eq!(names(&mount(&assemble(&files(&folder)?, &early)?, &[])?, C), ["new", "old"]);
    Ok(())
}

#[rstest]
fn a_store_that_is_never_unmounted_is_stamped_as_it_changes(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let rig = Rig::with(16 * MIB, commit, BLOCK);
    let store = rig.start(&[]);
    let stamp_row = || rig.rows(b'S').into_iter().find(|(key, _)| key == b"stamp").unwrap().1;
    let (early_device, early_row) = (rig.device.peek(BLOCK, 512)?, stamp_row());
    store.commit(C, txn().touch("late"))?;
    eventually("the database got a new stamp", || stamp_row() != early_row);
    eventually("the device confirmed it", || {
        let sector = rig.device.peek(BLOCK, 512).unwrap();
        commit == Journal || sector[16..32] == sector[32..48]
    });
    rig.device.power().cut();
    drop(store);
    rig.device.restart_process();

    let late_row = stamp_row();
    if commit == KvLog {
        rig.plant(b'S', b"stamp", Some(&early_row));
        fails!(Store::mount_on(rig.parts(), &options(&[])), ErrorKind::Mismatch(DatabaseOlder));
    }
    rig.plant(b'S', b"stamp", Some(&late_row));
    rig.device.poke(BLOCK, &early_device)?;
    fails!(Store::mount_on(rig.parts(), &options(&[])), ErrorKind::Mismatch(DeviceOlder));
    Ok(())
}

#[rstest]
fn a_damaged_stamp_is_named_and_can_be_accepted(#[values(false, true)] on_device: bool) -> Result {
    let rig = Rig::new(MIB);
    rig.start(&[]).commit(C, txn().write("a", 0, "kept"))?;
    if on_device {
        [0, 72 * KIB].iter().try_for_each(|copy| rig.device.poke(copy + BLOCK + 20, b"rot"))?
    } else {
        rig.plant(b'S', b"stamp", Some(b"rot"))
    }
    fails!(Store::mount_on(rig.parts(), &options(&[])), ErrorKind::Damaged(Record::Stamp));
    drop(rig.mount(ACCEPT));
    assert_holds(&rig.mount(&[]), "a", b"kept");
    Ok(())
}

#[rstest]
fn damage_to_the_manifest_loses_nothing_and_deletes_nothing(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(false, true)] crashed: bool,
) -> Result {
    let folder = store_with_old(commit)?;
    let store = mount(&folder, LAZY)?;
    for name in ["p", "q", "r"] {
        store.commit(C, txn().touch(name))?;
        store.compact()?;
    }
    let store = crashed.then_some(store);
    let good = files(&folder)?;
    drop(store);
    let is_manifest = |name: &&PathBuf| name.to_string_lossy().starts_with("db/MANIFEST");
    let manifest = good.keys().rfind(is_manifest).unwrap();

    let mut refusals = 0;
    for at in (0..good[manifest].len()).rev().step_by(23) {
        let mut damaged = good.clone();
        damaged.get_mut(manifest).unwrap()[at] ^= 0x40;
        let copy = assemble(&damaged, &damaged)?;
        match mount_by_path(&copy) {
            Ok(store) => assert_eq!(names(&store, C), ["old", "p", "q", "r"], "byte {at}"),
            Err(_) => refusals += 1,
        }
    }
    assert!(refusals > 10);
    Ok(())
}
