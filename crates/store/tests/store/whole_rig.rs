//! A store of real RocksDB on simulated devices.

use std::sync::Arc;

use bluestore::blockdev::sim::SimDevice;
use bluestore::{CommitMode, Parts, Store};

use crate::rig::{BLOCK, Settings, mkfs_options, options, with_collection};

pub(crate) struct WholeRig {
    pub(crate) main: Arc<SimDevice>,
    pub(crate) db: Option<Arc<SimDevice>>,
}

impl WholeRig {
    pub(crate) fn new(size: u64, db_size: Option<u64>, commit: CommitMode) -> Self {
        let device = |size| Arc::new(SimDevice::new(size, 1));
        let rig = Self { main: device(size), db: db_size.map(device) };
        Store::mkfs_on(rig.parts(), &mkfs_options(commit, BLOCK)).unwrap();
        drop(with_collection(rig.mount()));
        rig
    }

    pub(crate) fn parts(&self) -> Parts {
        self.db.iter().fold(Parts::on(self.main.clone()), |parts, db| parts.db_device(db.clone()))
    }

    pub(crate) fn try_mount(&self, settings: Settings<'_>) -> bluestore::Result<Store> {
        let options = options(&[&[("cache_size", "32M")], settings].concat());
        Store::mount_on(self.parts(), &options)
    }

    pub(crate) fn mount(&self) -> Store {
        self.try_mount(&[]).unwrap()
    }

    /// Ends the store as `kill -9` would.
    pub(crate) fn kill(&self, store: Store) {
        let devices = || self.db.iter().chain([&self.main]);
        devices().for_each(|device| device.power().cut());
        drop(store);
        devices().for_each(|device| device.restart_process());
    }
}
