//! A simulated store with a disk in it, and a server around a test.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use bluestore::blockdev::sim::{SimDevice, Unflushed};
use bluestore::kvstore::MemKv;
use bluestore::{CommitMode, MkfsOptions, Parts, Store, Transaction, merge_router};
use bluestore_nbd::{Disk, Options, Server, ShutdownHandle};

use crate::client::{Client, Replies};

/// Far more than the device holds.
pub(crate) const DISK_SIZE: u64 = 8 << 30;

pub(crate) struct Rig {
    pub(crate) store: Store,
    pub(crate) device: Arc<SimDevice>,
    kv: Arc<MemKv>,
    pub(crate) options: Options,
    pub(crate) read_only: bool,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(CommitMode::default(), 16 << 20)
    }

    pub(crate) fn with(commit: CommitMode, device_size: u64) -> Self {
        let device = Arc::new(SimDevice::new(device_size, 7));
        let kv = Arc::new(MemKv::new(merge_router()));
        let mut mkfs = MkfsOptions::default();
        mkfs.commit = commit;
        Store::mkfs_on(Parts::new(device.clone(), kv.clone()), &mkfs).unwrap();
        let rig = Self::mount(device, kv);
        let mut create = Transaction::new();
        create.create_collection().touch("a").truncate("a", DISK_SIZE);
        rig.store.commit("vms", &create).unwrap();
        rig
    }

    fn mount(device: Arc<SimDevice>, kv: Arc<MemKv>) -> Self {
        let mut uncached = bluestore::Options::default();
        uncached.cache_data = false;
        let store = Store::mount_on(Parts::new(device.clone(), kv.clone()), &uncached).unwrap();
        store.drain().unwrap();
        let mut options = Options::default();
        options.handshake_timeout = Duration::from_secs(120);
        Self { store, device, kv, options, read_only: false }
    }

    /// Loses all that the device has not flushed, and mounts again.
    pub(crate) fn after_power_cut(self) -> Self {
        self.device.power().cut();
        drop(self.store);
        self.device.power_cycle_with(Unflushed::Lost);
        self.kv.power_cycle(7);
        Self::mount(self.device, self.kv)
    }

    /// Starts the disk with `data`. After the new mount, reads of it go to the device.
    pub(crate) fn holding(self, data: Vec<u8>) -> Self {
        self.store.commit("vms", Transaction::new().write("a", 0, data)).unwrap();
        let rig = self.after_power_cut();
        // A mount's first change waits for its ids to be reserved, and tests hold flushes.
        rig.store.commit("other", Transaction::new().create_collection()).unwrap();
        rig.store.drain().unwrap();
        rig
    }

    pub(crate) fn contents(&self, offset: u64, len: u64) -> Vec<u8> {
        self.store.read("vms", "a", offset, len).unwrap().into()
    }

    pub(crate) fn serve(&self, test: impl FnOnce(&Running)) {
        self.try_serve(test).unwrap();
    }

    pub(crate) fn try_serve(&self, test: impl FnOnce(&Running)) -> bluestore_nbd::Result<()> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("s");
        let disk = Disk::open(&self.store, "vms", "a").unwrap().read_only(self.read_only);
        let server = Server::unix(&path).unwrap();
        self.serve_on(server, &disk, |shutdown| test(&Running { path, shutdown }))
    }

    pub(crate) fn serve_on(
        &self,
        server: Server,
        disk: &Disk<'_>,
        test: impl FnOnce(ShutdownHandle),
    ) -> bluestore_nbd::Result<()> {
        /// Also when the test panics.
        struct Stop(ShutdownHandle);
        impl Drop for Stop {
            fn drop(&mut self) {
                self.0.shut_down();
            }
        }
        thread::scope(|scope| {
            let stop = Stop(server.shutdown_handle());
            let serving = scope.spawn(|| server.serve(disk, &self.options));
            test(stop.0.clone());
            drop(stop);
            serving.join().unwrap()
        })
    }
}

pub(crate) struct Running {
    path: PathBuf,
    pub(crate) shutdown: ShutdownHandle,
}

impl Running {
    /// A client that has said nothing yet.
    pub(crate) fn connect(&self) -> Client {
        Client::new(UnixStream::connect(&self.path).unwrap())
    }

    pub(crate) fn open(&self) -> Client {
        self.connect().open(Replies::Structured)
    }
}
