//! The subject `store`: a workload on a whole store.

mod backing;
mod measure;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bluestore::blockdev::BlockDevice;
use bluestore::{CommitMode, Depth, MkfsOptions, Options, Parts, Store};
use bluestore_workload::{Data, Target, Workload, run};
use strum::VariantArray;

use self::backing::Backing;
pub(crate) use self::backing::check_none_is_kept;
use self::measure::Counters;
use crate::catalog::{Catalog, ChangeParts, Kv, MakeAllocator, MakeDevice};
use crate::device::Device;
use crate::settings::{Settings, is_same_name};
use crate::trial::{Figures, Run, Trial};

/// A run with every choice made.
struct Plan {
    settings: Settings,
    backing: Backing,
    device: MakeDevice,
    kv: Kv,
    allocator: MakeAllocator,
    parts: Vec<ChangeParts>,
    mkfs: MkfsOptions,
    options: Options,
    workload: Box<dyn Workload>,
    collections: Vec<String>,
    data: Data,
    depth: u64,
    warm_up: usize,
    ops: Option<usize>,
}

pub(crate) fn prepare(catalog: &Catalog, settings: &Settings) -> Result<Trial> {
    let backing = Backing::new(settings)?;
    let (parts, mkfs) = own_parts_and_format(catalog, settings)?;
    let mut options = Options::default();
    for name in Options::names().into_iter().filter(|&name| name != "allocator") {
        settings.text(name).map(|value| options.set(name, value)).transpose()?;
    }
    let make_workload = settings.choice("workload", "overwrite", &catalog.workloads)?;
    let collections: u16 = settings.get("collections", "1")?;
    let plan = Plan {
        settings: settings.clone(),
        device: settings.choice("device", "plain", &catalog.devices)?.clone(),
        kv: settings.choice("kv", "rocksdb", &catalog.kvs)?.clone(),
        allocator: catalog.allocator(settings)?,
        parts,
        mkfs,
        options,
        workload: make_workload(backing.size(), settings)?,
        backing,
        collections: (0..collections).map(|nth| format!("lab-{nth}")).collect(),
        data: settings.choice("data", "noise", Data::VARIANTS.iter().map(|&it| (it, it)))?,
        depth: settings.get::<std::num::NonZeroU16>("depth", "1")?.get().into(),
        warm_up: settings.get("warm_up", "0")?,
        ops: settings.text("ops").map(|_| settings.get("ops", "")).transpose()?,
    };

    // The device takes its settings as it is made.
    (plan.device)(plan.backing.in_memory(), settings)?;
    let is_endless =
        plan.workload.ops(&Target::new(&plan.collections)?).size_hint().0 == usize::MAX;
    ensure!(plan.ops.is_some() || !is_endless, "the workload has no end: say how many ops to run");
    let is_whole = !matches!(plan.kv, Kv::Apart(_));
    ensure!(
        is_whole || !plan.backing.is_kept(),
        "only a store with RocksDB on its device can be kept"
    );
    Ok(Box::new(move |run| plan.run(run)))
}

/// A part of the user's own takes the place of the built-in meaning of its setting.
fn own_parts_and_format(
    catalog: &Catalog,
    settings: &Settings,
) -> Result<(Vec<ChangeParts>, MkfsOptions)> {
    let (mut parts, mut mkfs) = (Vec::new(), MkfsOptions::default());
    let mut has_own_commit = false;
    for (name, choices) in &catalog.parts {
        let Some(value) = settings.text(name) else { continue };
        if name != "commit" || choices.keys().any(|choice| is_same_name(choice, value)) {
            parts.push(settings.choice(name, "", choices)?.clone());
            has_own_commit |= name == "commit";
        }
    }
    if !has_own_commit {
        mkfs.commit = settings.get("commit", &mkfs.commit.to_string())?;
    }
    if mkfs.commit == CommitMode::Journal && settings.text("journal_size").is_some() {
        mkfs.journal_size = Some(settings.size("journal_size", "")?);
    }
    mkfs.allocation_unit = settings.size("allocation_unit", &mkfs.allocation_unit.to_string())?;
    mkfs.prefill = settings.get("prefill", "false")?;
    Ok((parts, mkfs))
}

impl Plan {
    fn run(&self, run: &Run) -> Result<Figures> {
        let below = self.backing.create(run, &self.options.device)?;
        let device = (self.device)(below, &self.settings)?;
        let parts = self.parts_on(device.device.clone());
        Store::mkfs_on(parts(), &self.mkfs).context("cannot make the store")?;
        let mut store =
            Store::mount_on(parts(), &self.options).context("cannot mount the store")?;

        let figures = self.play(&store, run.seed, &device)?;
        let report = store.fsck(Depth::Metadata)?;
        ensure!(report.is_clean(), "the run has damaged the store: {:?}", report.findings.first());
        store.unmount()?;
        Ok(figures)
    }

    /// Gives the same parts to mkfs and to the mount.
    fn parts_on(&self, device: Arc<dyn BlockDevice>) -> impl Fn() -> Parts {
        let base: Box<dyn Fn() -> Parts> = match &self.kv {
            #[cfg(feature = "rocksdb")]
            Kv::OnTheDevice => Box::new(move || Parts::on(device.clone())),
            Kv::Apart(make) => {
                let kv = make();
                Box::new(move || Parts::new(device.clone(), kv.clone()))
            }
        };
        move || {
            let allocator = self.allocator.clone();
            let parts = base().allocator(move |geometry| allocator(geometry));
            self.parts.iter().fold(parts, |parts, change| change(parts))
        }
    }

    fn play(&self, store: &Store, seed: u64, device: &Device) -> Result<Figures> {
        let mut target = Target::create(store, &self.collections)?;
        (target.seed, target.data) = (seed, self.data);
        run(store, self.workload.load(&target), self.depth).context("cannot load the store")?;
        let mut ops = self.workload.ops(&target).fuse();
        run(store, ops.by_ref().take(self.warm_up), self.depth).context("cannot warm up")?;
        store.drain()?;

        let before = Counters::take(store, device);
        let tally = run(store, ops.take(self.ops.unwrap_or(usize::MAX)), self.depth)?;
        // What deferred writes still cost is a cost of this run.
        store.drain()?;
        let mut figures = Counters::take(store, device).since(&before, &tally);
        let free_runs = store.free_extents()?.try_fold(0.0, |sum, run| run.map(|_| sum + 1.0))?;
        figures.insert("free_runs".into(), free_runs);
        Ok(figures)
    }
}
