//! A small store in memory that has every kind of row, and copies of it to spoil.

use std::sync::{Arc, LazyLock};

use bluestore::blockdev::sim::SimDevice;
use bluestore::blockdev::{BlockDevice, CopyOnWriteDevice};
use bluestore::kvstore::{CopyOnWriteKv, KvStore, MemKv};
use bluestore::{
    CommitMode, Compression, Depth, MkfsOptions, Options, Parts, Query, Result, Store, Transaction,
    merge_router,
};

const MIB: u64 = 1 << 20;

static ORIGINAL: LazyLock<Specimen> = LazyLock::new(|| Specimen::make().expect("it is sound"));

pub(crate) struct Specimen {
    pub(crate) device: Arc<dyn BlockDevice>,
    pub(crate) kv: Arc<dyn KvStore>,
}

impl Specimen {
    pub(crate) fn copy() -> Self {
        let device = Arc::new(CopyOnWriteDevice::new(ORIGINAL.device.clone()));
        Self { device, kv: Arc::new(CopyOnWriteKv::new(ORIGINAL.kv.clone())) }
    }

    pub(crate) fn mount(&self) -> Result<Store> {
        let mut options = Options::default();
        options.cache_size = MIB;
        Store::mount_on(self.parts(), &options)
    }

    fn parts(&self) -> Parts {
        Parts::new(self.device.clone(), self.kv.clone())
    }

    pub(crate) fn empty() -> Result<Self> {
        Self::format(32 * MIB)
    }

    fn format(size: u64) -> Result<Self> {
        let (device, kv) = (SimDevice::new(size, 0), MemKv::new(merge_router()));
        let specimen = Self { device: Arc::new(device), kv: Arc::new(kv) };
        let mut options = MkfsOptions::default();
        options.commit = CommitMode::KvLog;
        Store::mkfs_on(specimen.parts(), &options).map(|_| specimen)
    }

    fn make() -> Result<Self> {
        let specimen = Self::format(4 * MIB)?;
        let (store, mut work) = (specimen.mount()?, Transaction::new());
        work.create_collection().write("inline", 0, "small").write("plain", 0, vec![1; 5000]);
        work.write("sharded", MIB, vec![2; 4096]).clone_object("sharded", "clone");
        work.attr_set("plain", "k", "v").omap_set("plain", "k", "v").omap_set_header("plain", "h");
        store.commit("c", &work)?;
        let mut work = Transaction::new();
        work.set_compression(Some(Compression::Lz4)).write("packed", 0, vec![3; 12_288]);
        store.commit("c", &work)?;
        store.unmount().map(|()| specimen)
    }
}

/// Reads, changes and repairs all that a store has. Says whether it looked sound.
pub(crate) fn exercise(mut store: Store) -> bool {
    let is_clean = store.fsck(Depth::Deep).is_ok_and(|report| report.is_clean());
    for collection in store.collections().unwrap_or_default() {
        let names = store.list(&collection, &Query::all()).map(|page| page.items);
        for name in names.unwrap_or_default() {
            for run in store.extents(&collection, &name, 0..u64::MAX, 4).unwrap_or_default() {
                drop(store.read(&collection, &name, run.start, MIB));
                let mut work = Transaction::new();
                work.clone_object(&name, "copy").write(&name, run.start + 1, "changed");
                drop(store.submit(&collection, &work));
            }
            drop(store.omap_list(&collection, &name, &Query::all()));
            drop(store.submit(&collection, Transaction::new().truncate(&name, 1).remove(&name)));
        }
    }
    drop((store.statfs(), store.repair(Depth::Metadata)));
    assert_no_worker_panicked(store.unmount());
    is_clean
}

/// The engine turns a panic of its own threads into an error.
pub(crate) fn assert_no_worker_panicked(outcome: Result<(), impl ToString>) {
    let said = outcome.err().map(|error| error.to_string()).unwrap_or_default();
    assert!(!said.contains("panicked"), "{said}");
}
