//! Adding, growing, replacing and removing a db device.

use std::sync::Arc;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::blockdev::sim::SimDevice;
use bluestore::blockdev::{BlockDevice, Completion, Geometry, IoContext, Request};
use bluestore::{ConcernKind, DbDeviceProblem, ErrorKind, IfNotBlank, Parts, Store};
use parking_lot::Mutex;
use rstest::rstest;

use crate::rig::*;

const SIZE: u64 = 24 * MIB;

/// A device that loses power together with another.
struct OnSupplyOf(Arc<SimDevice>, Arc<SimDevice>);

impl OnSupplyOf {
    fn device(&self) -> &SimDevice {
        _ = self.0.power().step().inspect_err(|_| self.1.power().cut());
        &self.1
    }
}

impl BlockDevice for OnSupplyOf {
    fn geometry(&self) -> Geometry {
        self.1.geometry()
    }

    fn submit(&self, io: IoContext, done: Completion) {
        self.device().submit(io, done);
    }

    fn flush(&self) -> bluestore::blockdev::Result<()> {
        self.device().flush()
    }

    fn discard(&self, extents: Vec<std::ops::Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.1.discard(extents, done);
    }
}

/// A main device that loses power so many steps after it is first asked to write its label.
struct CutAfterLabel(Arc<SimDevice>, Mutex<Option<u64>>);

impl BlockDevice for CutAfterLabel {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    fn submit(&self, io: IoContext, done: Completion) {
        let is_label = |it: &Request| !matches!(it, Request::Read { .. }) && it.range().start == 0;
        if let Some(steps) = self.1.lock().take_if(|_| io.requests().iter().any(is_label)) {
            self.0.power().cut_after(steps);
        }
        self.0.submit(io, done);
    }

    fn flush(&self) -> bluestore::blockdev::Result<()> {
        self.0.flush()
    }

    fn discard(&self, extents: Vec<std::ops::Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.0.discard(extents, done);
    }
}

fn populated(db_size: Option<u64>, commit: CommitMode) -> Result<WholeRig> {
    let rig = WholeRig::new(SIZE, db_size, commit);
    let store = rig.mount();
    store.commit(C, txn().write("a", 0, noise(1, MIB)).omap_set("a", "key", "value"))?;
    store.unmount()?;
    Ok(rig)
}

fn set(
    rig: &WholeRig,
    new: Option<&Arc<SimDevice>>,
    if_not_blank: IfNotBlank,
) -> bluestore::Result<()> {
    set_on(rig.parts(), rig, new, if_not_blank)
}

fn set_on(
    parts: Parts,
    rig: &WholeRig,
    new: Option<&Arc<SimDevice>>,
    if_not_blank: IfNotBlank,
) -> bluestore::Result<()> {
    let linked = |db: &Arc<SimDevice>| Arc::new(OnSupplyOf(rig.main.clone(), db.clone())) as _;
    let parts = rig.db.iter().fold(parts, |parts, db| parts.db_device(linked(db)));
    Store::set_db_device_on(
        parts,
        new.map(linked),
        if_not_blank,
        &options(&[("cache_size", "32M")]),
    )
}

/// Also that a commit survives a kill, wherever the journal is now.
fn verify(rig: &WholeRig) -> Result {
    let store = rig.mount();
    assert!(!store.mount_events().iter().any(|it| it.is_warning()), "{:?}", store.mount_events());
    store.commit(C, txn().write("later", 0, noise(2, 9000)))?;
    rig.kill(store);
    let mut store = rig.mount();
    assert_holds(&store, "a", &noise(1, MIB));
    assert_holds(&store, "later", &noise(2, 9000));
    assert_eq!(store.omap_get(C, "a", "key")?.unwrap(), "value");
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn all_space_can_be_filled_after_each_change(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let mut rig = populated(None, commit)?;
    for size in [Some(16 * MIB), Some(20 * MIB), None, Some(16 * MIB)] {
        let new = size.map(|size| Arc::new(SimDevice::new(size, 2)));
        set(&rig, new.as_ref(), IfNotBlank::Refuse)?;
        rig.db = new;
        let mut store = rig.mount();
        assert_eq!(store.label().db_device.as_ref().map(|db| db.size), size);
        crate::full::fill_beside_metadata(&mut store, "rest")?;
        store.commit(C, txn().remove("rest"))?;
        store.unmount()?;
        verify(&rig)?;
    }
    Ok(())
}

/// Where a count of steps starts. The number before the switch differs from run to run.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Since {
    Start,
    Switch,
}

struct Outcome {
    steps: u64,
    is_new: bool,
    is_done: bool,
}

/// `BLUESTORE_FULL_SWEEP=1` cuts at every step.
#[rstest]
#[case::add(None, Some(16 * MIB))]
#[case::replace(Some(16 * MIB), Some(20 * MIB))]
#[case::remove(Some(16 * MIB), None)]
fn a_cut_leaves_a_whole_store_on_the_old_devices_or_the_new(
    #[case] old: Option<u64>,
    #[case] new: Option<u64>,
) -> Result {
    let cut = |since: Since, steps: u64| -> Result<Outcome> {
        let mut rig = populated(old, Journal)?;
        let device = new.map(|size| Arc::new(SimDevice::new(size, steps)));
        let before = rig.main.power().steps();
        let main =
            CutAfterLabel(rig.main.clone(), (since == Since::Switch).then_some(steps).into());
        if since == Since::Start {
            rig.main.power().cut_after(steps);
        }
        let parts = Parts::on(Arc::new(main));
        let is_done = set_on(parts, &rig, device.as_ref(), IfNotBlank::Refuse).is_ok();
        let taken = rig.main.power().steps() - before;
        [&rig.main].into_iter().chain(&rig.db).chain(&device).for_each(|it| it.power_cycle());

        let is_new = bluestore::Label::read(&*rig.main)?.db_device.map(|db| db.size) == new;
        assert!(is_new || !is_done, "cut at {steps} since {since:?}");
        if !is_new {
            verify(&rig)?;
            set(&rig, device.as_ref(), IfNotBlank::Refuse)?;
        }
        rig.db = device;
        verify(&rig).map(|()| Outcome { steps: taken, is_new, is_done })
    };
    let mut around = vec![cut(Since::Switch, 0)?];
    while !around[around.len() - 1].is_done {
        around.push(cut(Since::Switch, around.len() as u64)?);
    }
    assert!(around.iter().any(|it| it.is_new && !it.is_done), "no cut came after the switch");
    assert!(!cut(Since::Start, 0)?.is_new);

    let step = if std::env::var_os("BLUESTORE_FULL_SWEEP").is_some() { 1 } else { 50 };
    let last = around[0].steps - 16;
    let mut cuts = (1..last).step_by(step).chain((last..last + 16).step_by(step.min(4)));
    cuts.try_for_each(|steps| cut(Since::Start, steps).map(drop))
}

#[test]
fn a_change_that_is_refused_harms_nothing() -> Result {
    let rig = populated(Some(16 * MIB), Journal)?;
    let [small, used] = [8 * MIB, 16 * MIB].map(|size| Arc::new(SimDevice::new(size, 2)));
    used.poke(0, b"somebody's")?;
    fails!(set(&rig, Some(&small), IfNotBlank::Refuse), ErrorKind::DeviceTooSmall { .. });
    fails!(
        set(&rig, Some(&used), IfNotBlank::Refuse),
        ErrorKind::BadDbDevice { problem: DbDeviceProblem::NotBlank, .. }
    );
    crate::full::fill_beside_metadata(&mut rig.mount(), "rest")?;
    fails!(set(&rig, None, IfNotBlank::Refuse), ErrorKind::NoSpace { .. });

    // A full store can still move to another device, and the old one counts as blank again.
    set(&rig, Some(&used), IfNotBlank::Overwrite)?;
    set(&WholeRig { main: rig.main.clone(), db: Some(used) }, rig.db.as_ref(), IfNotBlank::Refuse)?;
    rig.mount().commit(C, txn().remove("rest"))?;
    verify(&rig)
}

#[test]
fn spilled_files_move_back_once_the_db_device_has_grown() -> Result {
    let rig = WholeRig::new(96 * MIB, Some(16 * MIB), Journal);
    let mut store = rig.mount();
    for nth in 0..13 {
        store.commit(C, txn().touch("a").omap_set("a", [nth], noise(nth.into(), MIB)))?;
    }
    store.unmount()?;
    rig.db.as_ref().unwrap().grow(64 * MIB);
    store = rig.mount();
    assert_eq!(store.health().concerns[0].kind, ConcernKind::Spill);
    assert_eq!((store.expand()?, store.label().db_device.as_ref().unwrap().size), (0, 64 * MIB));
    rig.kill(store);

    store = rig.mount();
    assert_eq!((store.statfs()?.metadata_spilled, store.health().concerns), (0, vec![]));
    assert!(store.omap_get(C, "a", [12])?.unwrap() == noise(12, MIB));
    assert_clean(&mut store);
    Ok(())
}
