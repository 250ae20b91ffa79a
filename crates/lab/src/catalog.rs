//! The parts that an experiment can name.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bluestore::allocator::{Allocator, AllocatorKind, Geometry};
use bluestore::blockdev::BlockDevice;
use bluestore::kvstore::{KvStore, MemKv};
use bluestore::{Parts, merge_router};
use bluestore_workload::{Overwrite, Replay, Workload, Ycsb, YcsbMix};
use strum::VariantArray;

use crate::device::{Device, disk_options, flash_options};
use crate::settings::Settings;

pub(crate) type MakeAllocator = Arc<dyn Fn(Geometry) -> Box<dyn Allocator> + Send + Sync>;
pub(crate) type MakeDevice = Rc<dyn Fn(Arc<dyn BlockDevice>, &Settings) -> Result<Device>>;
pub(crate) type MakeWorkload = Rc<dyn Fn(u64, &Settings) -> Result<Box<dyn Workload>>>;
pub(crate) type ChangeParts = Rc<dyn Fn(Parts) -> Parts>;

#[derive(Clone)]
pub(crate) enum Kv {
    #[cfg(feature = "rocksdb")]
    OnTheDevice,
    Apart(Rc<dyn Fn() -> Arc<dyn KvStore>>),
}

pub(crate) struct Catalog {
    pub(crate) allocators: BTreeMap<String, MakeAllocator>,
    pub(crate) devices: BTreeMap<String, MakeDevice>,
    pub(crate) kvs: BTreeMap<String, Kv>,
    pub(crate) workloads: BTreeMap<String, MakeWorkload>,
    /// By setting, and then by its value.
    pub(crate) parts: BTreeMap<String, BTreeMap<String, ChangeParts>>,
}

impl Catalog {
    pub(crate) fn built_in() -> Self {
        let allocator = |&kind: &AllocatorKind| -> (_, MakeAllocator) {
            (kind.to_string(), Arc::new(move |geometry| kind.build(geometry)))
        };
        let devices: [(_, MakeDevice); 3] = [
            ("plain", Rc::new(|below, _| Ok(Device::new(below)))),
            ("flash", Rc::new(|below, settings| Device::flash(below, &flash_options(settings)?))),
            ("disk", Rc::new(|below, settings| Device::disk(below, &disk_options(settings)?))),
        ];
        let kvs = [
            #[cfg(feature = "rocksdb")]
            ("rocksdb".into(), Kv::OnTheDevice),
            ("memory".into(), Kv::Apart(Rc::new(|| Arc::new(MemKv::new(merge_router()))))),
        ];
        let mut workloads = BTreeMap::<_, MakeWorkload>::new();
        workloads.insert("overwrite".into(), Rc::new(overwrite));
        workloads.insert("trace".into(), Rc::new(trace));
        for &mix in YcsbMix::VARIANTS {
            workloads
                .insert(format!("ycsb-{mix}"), Rc::new(move |_, settings| ycsb(mix, settings)));
        }
        Self {
            allocators: AllocatorKind::ALL.iter().map(allocator).collect(),
            devices: devices.map(|(name, make)| (name.into(), make)).into(),
            kvs: kvs.into(),
            workloads,
            parts: BTreeMap::from([(
                "freelist".into(),
                BTreeMap::from([("bitmap".into(), Rc::new(|it| it) as _)]),
            )]),
        }
    }

    pub(crate) fn allocator(&self, settings: &Settings) -> Result<MakeAllocator> {
        settings
            .choice("allocator", &AllocatorKind::default().to_string(), &self.allocators)
            .cloned()
    }
}

fn overwrite(device_size: u64, settings: &Settings) -> Result<Box<dyn Workload>> {
    let fill: u8 = settings.percent("fill", "50%")?;
    ensure!(fill < 100, "fill must be less than 100%");
    let working_set = device_size / 100 * u64::from(fill);
    let mut workload = Overwrite::new(working_set, settings.size("write_size", "4k")?)?;
    workload = workload.batch(settings.get("batch", "1")?)?;
    if settings.text("hot_data").or(settings.text("hot_writes")).is_some() {
        let data = settings.percent("hot_data", "10%")?;
        workload = workload.hot(data, settings.percent("hot_writes", "90%")?)?;
    }
    Ok(Box::new(workload))
}

fn ycsb(mix: YcsbMix, settings: &Settings) -> Result<Box<dyn Workload>> {
    let records = settings.get("records", "1000")?;
    Ok(Box::new(Ycsb::new(mix, records, settings.size("record_size", "1000")?)?))
}

fn trace(_: u64, settings: &Settings) -> Result<Box<dyn Workload>> {
    let file = settings.file("trace_file")?.context("the workload \"trace\" needs a trace_file")?;
    let mut replay = Replay::new(file)?;
    if settings.text("ops").is_some() {
        let warm_up: u64 = settings.get("warm_up", "0")?;
        replay = replay.first(warm_up.saturating_add(settings.get("ops", "")?));
    }
    Ok(Box::new(replay))
}
