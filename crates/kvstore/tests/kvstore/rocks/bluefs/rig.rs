//! A simulated device with a file system, and the ways to open the store on it.

use std::ops::Range;
use std::sync::{Arc, Once};

use bluestore_blockdev::sim::SimDevice;
use bluestore_kvstore::bluefs::{BlueFs, Remains, SpaceSource, Volume};
use bluestore_kvstore::{Location, Result, RocksKv};
use parking_lot::Mutex;

use crate::rocks::smallest;
use crate::router;

pub(super) const MIB: u64 = 1 << 20;
pub(super) const UNIT: u64 = 4096;
pub(super) const SIZE: u64 = 64 * MIB;

pub(super) struct Rig {
    device: Arc<SimDevice>,
    volume: Volume,
    wal: bool,
}

impl Rig {
    /// A device with no file system yet.
    pub(super) fn blank(wal: bool, seed: u64) -> Self {
        // RocksDB's thread sleeps for a second after a failed job, and the process shares the pools.
        static POOLS: Once = Once::new();
        POOLS.call_once(|| {
            let mut env = rocksdb::Env::new().unwrap();
            env.set_high_priority_background_threads(8);
            env.set_low_priority_background_threads(8);
        });
        let device = Arc::new(SimDevice::new(SIZE, seed));
        Self { volume: Volume::new(device.clone(), 0, [7; 16], UNIT), device, wal }
    }

    /// A device with an empty file system of `bytes`, which start at 1 MiB.
    pub(super) fn new(wal: bool, seed: u64, bytes: u64) -> Self {
        let rig = Self::blank(wal, seed);
        rig.mkfs(std::slice::from_ref(&(MIB..MIB + bytes)));
        rig
    }

    pub(super) fn with_fast(self, bytes: u64) -> Self {
        Self { volume: self.volume.with_fast(Arc::new(SimDevice::new(bytes, 0)), 0..bytes), ..self }
    }

    pub(super) fn mkfs(&self, space: &[Range<u64>]) {
        BlueFs::mkfs(self.volume.clone(), space).unwrap();
    }

    pub(super) fn device(&self) -> &Arc<SimDevice> {
        &self.device
    }

    pub(super) fn mount(&self) -> BlueFs {
        let fs = BlueFs::mount(self.volume.clone()).unwrap();
        assert_eq!(fs.check(), []);
        fs
    }

    pub(super) fn remains(&self) -> Remains {
        Remains::find(self.volume.clone()).unwrap()
    }

    pub(super) fn create(&self, fs: &BlueFs) -> RocksKv {
        RocksKv::create(Location::BlueFs(fs.clone()), router(), &smallest(self.wal)).unwrap()
    }

    pub(super) fn open(&self, fs: &BlueFs) -> Result<RocksKv> {
        RocksKv::open(Location::BlueFs(fs.clone()), router(), &smallest(self.wal))
    }

    pub(super) fn open_read_only(&self, fs: &BlueFs) -> Result<RocksKv> {
        RocksKv::open_read_only(Location::BlueFs(fs.clone()), router(), &smallest(self.wal))
    }

    /// Cuts the power, drops `handles`, and restores the power.
    pub(super) fn crash<T>(&self, handles: T) {
        self.device.power().cut();
        drop(handles);
        self.device.power_cycle();
    }
}

/// A source of the upper half of the device.
pub(super) fn upper_half() -> Arc<dyn SpaceSource> {
    struct Gift(Mutex<Option<Range<u64>>>);

    impl SpaceSource for Gift {
        fn take(&self, len: u64) -> Vec<Range<u64>> {
            let mut left = self.0.lock();
            let Some(Range { start, end }) = left.take() else { return Vec::new() };
            let cut = end.min(start + len);
            *left = (cut < end).then_some(cut..end);
            Vec::from_iter(Some(start..cut))
        }

        fn available(&self) -> u64 {
            self.0.lock().as_ref().map_or(0, |left| left.end - left.start)
        }

        fn give(&self, extents: &[Range<u64>]) {
            panic!("nothing asked the file system to give up {extents:?}");
        }
    }

    Arc::new(Gift(Mutex::new(Some(SIZE / 2..SIZE))))
}

/// The names that end in `ending`.
pub(super) fn named(fs: &BlueFs, ending: &str) -> Vec<String> {
    fs.list().into_iter().filter(|name| name.ends_with(ending)).collect()
}

pub(super) fn read(fs: &BlueFs, name: &str) -> Vec<u8> {
    let file = fs.open(name).unwrap();
    let mut bytes = vec![0; file.len() as usize];
    assert_eq!(file.read_at(0, &mut bytes).unwrap(), bytes.len());
    bytes
}

pub(super) fn write(fs: &BlueFs, name: &str, bytes: &[u8]) {
    let mut file = fs.create(name).unwrap();
    file.append(bytes).unwrap();
    file.sync().unwrap();
}
