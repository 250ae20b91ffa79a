//! A store over parts that are not ours.

use std::ops::Range;
use std::sync::Arc;

use bluestore::allocator::{self, Allocator, AllocatorKind, Geometry, Request};
use bluestore::blockdev::sim::SimDevice;
use bluestore::freelist::{self, FreeExtents, Freelist};
use bluestore::kvstore::{Batch, KvStore, MemKv, Prefix};
use bluestore::txn::{CommitLog, Group, LogFactory, LogParts};
use bluestore::{CommitMode, Damage, ErrorKind, Options, Parts, Salvage, Store, merge_router};
use rstest::rstest;

use crate::rig::*;

/// Answers every request with the same extents.
struct Broken(Box<dyn Allocator>, Vec<Range<u64>>);

impl Allocator for Broken {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }
    fn allocate(&mut self, _: Request) -> allocator::Result<Vec<Range<u64>>> {
        Ok(self.1.clone())
    }
    fn release(&mut self, extent: Range<u64>) -> allocator::Result<()> {
        self.0.release(extent)
    }
    fn remove_free(&mut self, extent: Range<u64>) -> allocator::Result<()> {
        self.0.remove_free(extent)
    }
    fn free_bytes(&self) -> u64 {
        self.0.free_bytes()
    }
    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        self.0.free_extents()
    }
    fn memory_bytes(&self) -> u64 {
        self.0.memory_bytes()
    }
}

#[rstest]
#[case::the_label(&[(0, 2 * BLOCK)])]
#[case::the_journal(&[(64 * KIB, 2 * BLOCK)])]
#[case::past_the_end(&[(2 * MIB, 2 * BLOCK)])]
#[case::misaligned(&[(MIB + 512, 2 * BLOCK)])]
#[case::too_little(&[(MIB, BLOCK)])]
#[case::one_block_twice(&[(MIB, BLOCK), (MIB, BLOCK)])]
fn an_allocator_that_gives_nonsense_stops_the_store_and_harms_nothing(
    #[case] given: &[(u64, u64)],
) -> Result {
    let rig = Rig::new(2 * MIB);
    rig.start(&[]).commit(C, txn().write("old", 0, "safe"))?;
    let extents = given.iter().map(|&(start, len)| start..start + len).collect();
    let parts = rig
        .parts()
        .allocator(|geometry| Box::new(Broken(AllocatorKind::Tree.build(geometry), extents)));
    let store = Store::mount_on(parts, &Options::default())?;

    fails!(store.commit(C, txn().write("new", 0, noise(1, 2 * BLOCK))), ErrorKind::Engine(_));
    fails!(store.stat(C, "new"), ErrorKind::Engine(_));
    drop(store);

    let mut store = rig.mount(&[]);
    assert_eq!(names(&store, C), ["old"]);
    assert_holds(&store, "old", b"safe");
    assert_clean(&mut store);
    Ok(())
}

/// A row for each allocated block, and one for the size.
struct RowPerBlock(u64);

const SIZE: Prefix = Prefix::new(b'B');
const ALLOCATED: Prefix = Prefix::new(b'b');

fn keys(extent: Range<u64>) -> impl Iterator<Item = [u8; 8]> {
    extent.step_by(BLOCK as usize).map(u64::to_be_bytes)
}

impl Freelist for RowPerBlock {
    fn create(size: u64, _: u64, batch: &mut Batch) -> freelist::Result<Self> {
        let mut list = Self(0);
        list.expand(size, batch).map(|()| list)
    }
    fn open(kv: &dyn KvStore) -> freelist::Result<Self> {
        Ok(Self(u64::from_be_bytes(kv.get(SIZE, b"")?.unwrap().try_into().unwrap())))
    }
    fn size(&self) -> u64 {
        self.0
    }
    fn block_size(&self) -> u64 {
        BLOCK
    }
    fn allocate(&self, extent: Range<u64>, batch: &mut Batch) -> freelist::Result<()> {
        keys(extent).for_each(|key| batch.set(ALLOCATED, &key, b""));
        Ok(())
    }
    fn release(&self, extent: Range<u64>, batch: &mut Batch) -> freelist::Result<()> {
        keys(extent).for_each(|key| batch.remove(ALLOCATED, &key));
        Ok(())
    }
    fn free_extents<'a>(&self, kv: &'a dyn KvStore) -> FreeExtents<'a> {
        let used = kv.scan(ALLOCATED, &[], None).map(|row| row.unwrap().0.try_into().unwrap());
        let used: Vec<_> = used.map(u64::from_be_bytes).chain([self.0]).collect();
        let gaps: Vec<_> = used.windows(2).map(|pair| pair[0] + BLOCK..pair[1]).collect();
        Box::new(gaps.into_iter().filter(|gap| !gap.is_empty()).map(Ok))
    }
    fn clear(&self, batch: &mut Batch) {
        batch.remove_range(ALLOCATED, &[], &[0xff]);
    }
    fn expand(&mut self, size: u64, batch: &mut Batch) -> freelist::Result<()> {
        self.0 = size;
        batch.set(SIZE, b"", &size.to_be_bytes());
        Ok(())
    }
}

#[test]
fn a_store_keeps_its_free_space_in_a_freelist_of_another_kind() -> Result {
    let (device, kv) = (Arc::new(SimDevice::new(2 * MIB, 1)), Arc::new(MemKv::new(merge_router())));
    let parts = || Parts::new(device.clone(), kv.clone()).freelist::<RowPerBlock>();
    let rows = || kv.scan(ALLOCATED, &[], None).count();
    Store::mkfs_on(parts(), &Default::default())?;
    let reserved = rows();

    let store = with_collection(Store::mount_on(parts(), &Options::default())?);
    store.commit(C, txn().write("a", 0, noise(1, 9000)).write("b", 0, noise(2, 9000)))?;
    store.commit(C, txn().remove("a"))?;
    store.unmount()?;
    assert_eq!(rows(), reserved + 3);

    let mut store = Store::mount_on(parts(), &Options::default())?;
    crate::space::fill(&mut store, "rest")?;
    assert_holds(&store, "b", &noise(2, 9000));
    assert_clean(&mut store);
    Ok(())
}

/// Commits in the key-value store alone.
struct SyncsRows(LogParts);

impl CommitLog for SyncsRows {
    fn write(&self, group: &mut Group) -> bluestore::txn::Result<()> {
        self.0.device.run(group.take_writes())?;
        Ok(self.0.device.flush()?)
    }
    fn sync(&self, group: &mut Group) -> bluestore::txn::Result<()> {
        Ok(self.0.kv.submit_sync(&group.take_rows(self.0.kv.router())?)?)
    }
}

#[rstest]
fn after_a_crash_a_store_needs_its_own_commit_log_or_the_loss_accepted(
    #[values(CommitMode::Journal, CommitMode::KvLog)] commit: CommitMode,
    #[values(false, true)] gives_up: bool,
) -> Result {
    let (rig, log) =
        (WholeRig::new(32 * MIB, None, commit), LogFactory::new("mine", |it| Ok(SyncsRows(it))));
    let mount = || Store::mount_on(rig.parts().commit_log(log.clone()), &Options::default());
    let store = mount()?;
    store.commit(C, txn().write("o", 0, noise(1, BLOCK)))?;
    assert_eq!(counter(&store, "journal_records"), 0);
    rig.kill(store);

    for settings in [&[][..], &[("read_only", "true")]] {
        fails!(rig.try_mount(settings), ErrorKind::Engine(bluestore::txn::Error::LogInUse(_)));
    }
    let salvage = Salvage::open_on(rig.parts(), &Options::default())?;
    assert!(salvage.damage().contains(&Damage::Journal(1)));
    drop(salvage);
    if gives_up { rig.try_mount(&[("accept_mismatch", "true")]) } else { mount() }?.unmount()?;

    let mut store = rig.mount();
    assert_holds(&store, "o", &noise(1, BLOCK));
    assert_clean(&mut store);
    Ok(())
}
