//! Stores that keep RocksDB on their devices.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::allocator::{self, Allocator, Geometry, Request};
use bluestore::blockdev::{self, sim::SimDevice};
use bluestore::kvstore::{KvStore, Prefix, RocksKv};
use bluestore::{
    DbDeviceProblem, Depth, ErrorKind, MkfsOptions, MountEvent, Problem, Store, merge_router, txn,
};
use rstest::rstest;

use crate::rig::*;
use crate::writes::write_every_way;

#[rstest]
#[case(MIB, 9 * MIB)]
#[case(8 * MIB, 16 * MIB)]
#[case(250 * MIB, 256 * MIB)]
#[case(257 * MIB, 257 * MIB)]
fn a_small_store_gets_the_room_for_its_metadata_on_top(
    #[case] size: u64,
    #[case] file: u64,
) -> Result {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, size, &MkfsOptions::default())?;
    assert_eq!(folder.path().join("block").metadata()?.len(), file);
    let mut store = with_collection(Store::mount(folder.path().join("block"), &options(&[]))?);
    assert_eq!((store.label().format, store.label().db), (3, bluestore::DbLayout::Device));
    let data = noise(1, size.min(8 * MIB) / 8 * 7);
    store.commit(C, txn().write("a", 0, data.clone()))?;
    assert_holds(&store, "a", &data);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn any_one_copy_of_a_short_headers_label_is_enough(#[values(0, 72, 124)] kept: u64) -> Result {
    let rig = WholeRig::new(8 * MIB, None, Journal);
    for lost in [0, 72, 124].into_iter().filter(|&it| it != kept) {
        rig.main.poke(lost * KIB, &[0; 512])?;
    }
    let mut store = rig.mount();
    assert_eq!(store.mount_events(), [MountEvent::Rebuilt(2)]);
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn any_one_copy_of_the_label_is_enough_and_a_mount_restores_the_others(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(None, Some(16 * MIB))] db_size: Option<u64>,
    #[values(0, MIB, MIB + MIB / 2)] kept: u64,
) -> Result {
    let rig = WholeRig::new(20 * MIB, db_size, commit);
    let store = rig.mount();
    let expected = write_every_way(&store)?;
    rig.kill(store);
    for device in rig.db.iter().chain([&rig.main]) {
        for (start, len) in [(0, MIB), (MIB, BLOCK), (MIB + MIB / 2, BLOCK)] {
            if start != kept {
                device.poke(start, &vec![0; len as usize])?;
            }
        }
    }
    let findings = rig.try_mount(&[("read_only", "true")])?.fsck(Depth::Deep)?.findings;
    assert_eq!(findings.len(), if db_size.is_some() { 4 } else { 2 });
    assert!(findings.iter().all(|found| matches!(found.problem, Problem::DamagedLabel { .. })));
    let mut store = rig.mount();
    assert_holds(&store, "mixed", &expected);
    assert!(store.mount_events().contains(&MountEvent::Rebuilt(findings.len() as u64)));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_store_whose_first_label_is_gone_is_not_blank_and_a_new_one_ends_it() -> Result {
    let scratch = tempfile::tempdir()?;
    let [image, folder] = ["image", "folder"].map(|name| scratch.path().join(name));
    File::create_new(&image)?.set_len(16 * MIB)?;
    let wipe = || File::options().write(true).open(&image)?.write_all_at(&vec![0; 1 << 20], 0);
    Store::mkfs(&image, bluestore::Backing::InPlace, &MkfsOptions::default())?;
    wipe()?;
    fails!(
        Store::mkfs(&image, bluestore::Backing::InPlace, &MkfsOptions::default()),
        ErrorKind::StoreExists
    );
    let mut mkfs = mkfs_options(KvLog, BLOCK);
    fails!(Store::mkfs(&folder, link(&image), &mkfs), ErrorKind::DeviceNotBlank);
    mkfs.force = true;
    Store::mkfs(&folder, link(&image), &mkfs)?;
    wipe()?;
    assert_eq!(Store::mount(&image, &options(&[]))?.label().commit, KvLog);
    Ok(())
}

#[test]
fn force_replaces_a_store_whose_device_is_gone_but_not_one_that_is_mounted() -> Result {
    let scratch = tempfile::tempdir()?;
    let [image, folder] = ["image", "folder"].map(|name| scratch.path().join(name));
    File::create_new(&image)?.set_len(16 * MIB)?;
    let mut mkfs = MkfsOptions::default();
    mkfs.force = true;
    Store::mkfs(&folder, link(&image), &mkfs)?;
    let store = Store::mount(&folder, &options(&[]))?;
    fails!(Store::mkfs(&folder, 16 * MIB, &mkfs), ErrorKind::Device(blockdev::Error::Locked(_)));
    store.unmount()?;
    fs::remove_file(&image)?;
    Store::mkfs(&folder, 16 * MIB, &mkfs)?;
    assert_clean(&mut Store::mount(&folder, &options(&[]))?);
    Ok(())
}

#[test]
fn a_device_that_an_unfinished_mkfs_names_is_spared_once_it_has_been_used() -> Result {
    let scratch = tempfile::tempdir()?;
    let [image, folder] = ["image", "folder"].map(|name| scratch.path().join(name));
    File::create_new(&image)?.set_len(16 * MIB)?;
    let mkfs = MkfsOptions::default();
    Store::mkfs(&folder, link(&image), &mkfs)?;
    let store = with_collection(Store::mount(&image, &options(&[]))?);
    let unfinished = format!("block.unfinished-{}", store.label().uuid);
    store.unmount()?;
    fs::rename(folder.join("block"), folder.join(unfinished))?;
    fails!(Store::mkfs(&folder, link(&image), &mkfs), ErrorKind::DeviceNotBlank);
    Store::mount(&image, &options(&[]))?.stat_collection(C)?;
    Ok(())
}

#[test]
fn the_main_device_is_no_db_device() -> Result {
    let (image, mut mkfs) = (tempfile::NamedTempFile::new()?, MkfsOptions::default());
    image.as_file().set_len(64 * MIB)?;
    mkfs.db_device = Some(image.path().into());
    fails!(Store::mkfs(&image, bluestore::Backing::InPlace, &mkfs), ErrorKind::BadValue { .. });
    Ok(())
}

#[test]
fn a_db_device_that_is_missing_blank_short_or_anothers_is_named() -> Result {
    let scratch = tempfile::tempdir()?;
    let path = |name: &str| scratch.path().join(name);
    for (main, db) in [("ours", "our db"), ("theirs", "their db")] {
        let mut mkfs = MkfsOptions::default();
        mkfs.db_device = Some(path(db));
        [main, db].iter().try_for_each(|name| File::create_new(path(name))?.set_len(16 * MIB))?;
        Store::mkfs(path(main), bluestore::Backing::InPlace, &mkfs)?;
    }
    let problem = || match Store::mount(path("ours"), &options(&[])).unwrap_err().kind() {
        ErrorKind::BadDbDevice { path: named, problem, .. } if *named == path("our db") => {
            problem.clone()
        }
        other => panic!("{other}"),
    };
    fs::rename(path("our db"), path("aside"))?;
    assert_eq!(problem(), DbDeviceProblem::Missing);
    File::create_new(path("our db"))?.set_len(16 * MIB)?;
    assert_eq!(problem(), DbDeviceProblem::NoLabel);
    fs::write(path("our db"), &fs::read(path("aside"))?[..8 << 20])?;
    assert_eq!(problem(), DbDeviceProblem::TooSmall);
    fs::rename(path("their db"), path("our db"))?;
    assert!(matches!(problem(), DbDeviceProblem::Another { .. }));

    let moved = options(&[("db_device", path("aside").to_str().unwrap())]);
    assert_clean(&mut Store::mount(path("ours"), &moved)?);
    Ok(())
}

#[rstest]
fn two_devices_of_different_ages_are_refused(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(false, true)] main_is_older: bool,
) -> Result {
    let rig = WholeRig::new(16 * MIB, Some(16 * MIB), commit);
    let older: &Arc<SimDevice> = if main_is_older { &rig.main } else { rig.db.as_ref().unwrap() };
    rig.mount().commit(C, txn().write("old", 0, noise(2, MIB)))?;
    let backup = older.peek(0, 16 << 20)?;
    (0..3).for_each(|_| drop(rig.mount()));
    rig.mount().commit(C, txn().write("new", 0, noise(1, MIB)))?;
    older.poke(0, &backup)?;
    let error = fails!(rig.try_mount(&[]), ErrorKind::Mismatch(_)).to_string();
    let which = if main_is_older { "device is older" } else { "database is older" };
    assert!(error.contains(which), "{error}");

    rig.try_mount(&[("accept_mismatch", "true")])?.unmount()?;
    let mut store = rig.mount();
    assert_holds(&store, "old", &noise(2, MIB));
    assert_eq!(store.exists(C, "new")?, main_is_older);
    assert_eq!(store.fsck(Depth::Metadata)?.findings, []);
    Ok(())
}

#[test]
fn an_exported_database_has_the_rows_and_no_merges_left() -> Result {
    let (folder, copy) = (tempfile::tempdir()?, tempfile::tempdir()?);
    Store::mkfs(&folder, 16 * MIB, &MkfsOptions::default())?;
    with_collection(Store::mount(&folder, &options(&[]))?)
        .commit(C, txn().write("a", 0, noise(1, MIB)))?;
    Store::export_db(&folder, &copy, &options(&[]))?;
    let ours = RocksKv::open(&copy, merge_router(), &Default::default())?;
    assert_eq!(ours.scan(Prefix::new(b'E'), &[], None).count(), 4);
    drop(ours);

    // With none of this project's code.
    let stock = rocksdb::DB::open_for_read_only(&rocksdb::Options::default(), &copy, false)?;
    assert!(stock.iterator(rocksdb::IteratorMode::Start).all(|row| row.is_ok()));
    assert_eq!(stock.get(b"T\0usage")?.unwrap()[..8], 1i64.to_le_bytes());
    Ok(())
}

/// Gives out one block, whether or not it is free, and says that it has nothing more.
struct Greedy(Geometry, u64);

impl Allocator for Greedy {
    fn geometry(&self) -> Geometry {
        self.0
    }

    fn allocate(&mut self, _: Request) -> allocator::Result<Vec<Range<u64>>> {
        Ok(vec![Range { start: self.1, end: self.1 + BLOCK }])
    }

    fn release(&mut self, _: Range<u64>) -> allocator::Result<()> {
        Ok(())
    }

    fn remove_free(&mut self, _: Range<u64>) -> allocator::Result<()> {
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        0
    }

    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        Box::new(std::iter::empty())
    }

    fn memory_bytes(&self) -> u64 {
        0
    }
}

#[test]
fn space_that_an_object_and_bluefs_both_hold_stops_writes_until_a_repair_parts_them() -> Result {
    let rig = WholeRig::new(16 * MIB, None, Journal);
    rig.mount().commit(C, txn().write("other", 0, noise(2, 2 * BLOCK)).touch("empty"))?;
    // The last of BlueFS's space, which it has not used yet.
    let spare = rig.mount().metadata_extents()[0].end - BLOCK;
    let parts = rig.parts();
    let parts = parts.allocator(move |geometry| Box::new(Greedy(geometry, spare)));
    let store = Store::mount_on(parts, &options(&[]))?;
    store.commit(C, txn().write("a", 0, noise(1, BLOCK)))?;
    rig.kill(store);

    let mut store = rig.mount();
    assert!(store.mount_events().contains(&MountEvent::NeedsRepair));
    for refused in
        [txn().write("b", 0, noise(3, BLOCK)), txn().write("a", 1, "x"), txn().touch("b")]
    {
        fails!(store.commit(C, refused), ErrorKind::NeedsRepair(_));
    }
    store.commit(C, txn().remove("empty"))?;
    let report = store.repair(Depth::Deep)?;
    let overlap = Problem::MetadataOverlap(spare..spare + BLOCK);
    assert!(report.is_clean() && report.findings.iter().any(|found| found.problem == overlap));
    crate::full::fill_beside_metadata(&mut store, "rest")?;
    assert_holds(&store, "a", &noise(1, BLOCK));
    assert_holds(&store, "other", &noise(2, 2 * BLOCK));
    Ok(())
}

#[rstest]
fn damage_to_the_journals_last_records_is_refused_and_changes_no_byte(
    #[values(None, Some(16 * MIB))] db_size: Option<u64>,
) -> Result {
    let rig = WholeRig::new(16 * MIB, db_size, Journal);
    let store = rig.mount();
    store.commit(C, txn().write("a", 0, noise(1, MIB)))?;
    store.commit(C, txn().attr_set("a", "key", "value"))?;
    store.drain()?;
    rig.kill(store);
    let journal = rig.db.as_ref().unwrap_or(&rig.main);
    let ring = journal.peek(2 * MIB, MIB as usize)?;
    let records: Vec<_> = ring.chunks(BLOCK as usize).collect();
    let last = records.iter().position(|block| block.windows(5).any(|it| it == b"value")).unwrap();
    journal.poke(2 * MIB + last as u64 * BLOCK, &vec![0; 64 << 10])?;

    let devices = || rig.db.iter().chain([&rig.main]).map(|it| it.peek(0, 16 << 20).unwrap());
    let before: Vec<_> = devices().collect();
    for settings in [&[][..], &[("read_only", "true")]] {
        fails!(rig.try_mount(settings), ErrorKind::Engine(txn::Error::JournalDamaged { .. }));
    }
    assert!(devices().eq(before));

    let store = rig.try_mount(&[("accept_mismatch", "true")])?;
    assert!(store.mount_events().iter().any(|event| matches!(event, MountEvent::Lost(_))));
    assert_holds(&store, "a", &noise(1, MIB));
    Ok(())
}
