//! The parts of a store that a caller can replace.

use std::sync::Arc;

use crate::allocator::{Allocator, Geometry};
use crate::blockdev::BlockDevice;
use crate::device::Device;
use crate::device::files::Files;
use crate::device::traffic::Counted;
use crate::format::keys::USAGE;
use crate::freelist::{self, BitmapFreelist, Freelist};
use crate::kvstore::{Batch, Int64Array, KvStore, MergeRouter};
use crate::space::MakeAllocator;
use crate::txn::LogFactory;

pub(crate) type CreateFreelist = fn(u64, u64, &mut Batch) -> freelist::Result<Box<dyn Freelist>>;
pub(crate) type OpenFreelist = fn(&dyn KvStore) -> freelist::Result<Box<dyn Freelist>>;

/// What a store runs on. Each part can be your own: [`on`](Self::on) takes a device and puts
/// RocksDB on it, and [`new`](Self::new) takes a key-value store too.
///
/// ```
/// use std::sync::Arc;
///
/// use bluestore::blockdev::sim::SimDevice;
/// use bluestore::kvstore::MemKv;
/// use bluestore::{MkfsOptions, Options, Parts, Store, Transaction, merge_router};
///
/// let device = Arc::new(SimDevice::new(8 << 20, 1));
/// let kv = Arc::new(MemKv::new(merge_router()));
/// Store::mkfs_on(Parts::new(device.clone(), kv.clone()), &MkfsOptions::default())?;
///
/// let store = Store::mount_on(Parts::new(device, kv), &Options::default())?;
/// store.commit("c", Transaction::new().create_collection().write("o", 0, "in memory"))?;
/// assert_eq!(store.stat("c", "o")?.size, 9);
/// # Ok::<(), bluestore::Error>(())
/// ```
pub struct Parts {
    pub(crate) device: Device,
    pub(crate) db_device: Option<Device>,
    /// The devices again, if the store has a path.
    pub(crate) files: Option<Files>,
    /// `None` stands for RocksDB on the devices.
    pub(crate) kv: Option<Arc<dyn KvStore>>,
    pub(crate) make_allocator: Option<MakeAllocator>,
    pub(crate) commit_log: Option<LogFactory>,
    pub(crate) create_freelist: CreateFreelist,
    pub(crate) open_freelist: OpenFreelist,
    /// Where a store that is being shrunk is to end.
    pub(crate) new_end: Option<u64>,
}

/// The merge operators that a store's key-value store must have.
pub fn merge_router() -> MergeRouter {
    BitmapFreelist::register(MergeRouter::new().with(USAGE, Int64Array))
}

impl Parts {
    /// A device, and a key-value store made with [`merge_router`].
    pub fn new(device: Arc<dyn BlockDevice>, kv: Arc<dyn KvStore>) -> Self {
        Self { kv: Some(kv), ..Self::bare(device) }
    }

    /// A device, which holds RocksDB too.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use bluestore::blockdev::sim::SimDevice;
    /// # use bluestore::{MkfsOptions, Options, Parts, Store};
    /// let device = Arc::new(SimDevice::new(64 << 20, 1));
    /// Store::mkfs_on(Parts::on(device.clone()), &MkfsOptions::default())?;
    /// let store = Store::mount_on(Parts::on(device), &Options::default())?;
    /// # Ok::<(), bluestore::Error>(())
    /// ```
    #[cfg(feature = "rocksdb")]
    pub fn on(device: Arc<dyn BlockDevice>) -> Self {
        Self::bare(device)
    }

    fn bare(device: Device) -> Self {
        Self {
            device,
            db_device: None,
            files: None,
            kv: None,
            make_allocator: None,
            commit_log: None,
            new_end: None,
            create_freelist: create::<BitmapFreelist>,
            open_freelist: open::<BitmapFreelist>,
        }
    }

    #[cfg(feature = "rocksdb")]
    pub(crate) fn in_files(files: Files) -> Self {
        let (main, db_device) = (files.main.clone(), files.db.clone().map(|db| db as _));
        Self { db_device, files: Some(files), ..Self::bare(main) }
    }

    /// Keeps the journal and RocksDB on a second, faster device.
    #[must_use]
    pub fn db_device(self, device: Arc<dyn BlockDevice>) -> Self {
        Self { db_device: Some(device), ..self }
    }

    /// Uses the allocator that `make` returns. It starts with nothing free, and the mount fills it
    /// from the freelist.
    #[must_use]
    pub fn allocator(
        self,
        make: impl FnOnce(Geometry) -> Box<dyn Allocator> + Send + 'static,
    ) -> Self {
        Self { make_allocator: Some(Box::new(make)), ..self }
    }

    /// Keeps free space on disk as an `F`. [`Store::mkfs_on`](crate::Store::mkfs_on) and every
    /// mount must name the same. Its rows go under the prefixes `B` and `b`, which are its alone.
    #[must_use]
    pub fn freelist<F: Freelist + 'static>(self) -> Self {
        Self { create_freelist: create::<F>, open_freelist: open::<F>, ..self }
    }

    /// Commits through a [`CommitLog`](crate::txn::CommitLog) of your own. mkfs decides what that
    /// runs on: with [`Journal`](crate::CommitMode::Journal) it gets the journal's space and RocksDB
    /// keeps no log, and with [`KvLog`](crate::CommitMode::KvLog) it gets none and RocksDB does.
    ///
    /// After a crash the store mounts only with the same log. After an unmount it mounts with any.
    #[must_use]
    pub fn commit_log(self, factory: LogFactory) -> Self {
        Self { commit_log: Some(factory), ..self }
    }

    /// From here on, the work of the device and of the db device is counted.
    pub(crate) fn count_traffic(&mut self) -> (Counted, Option<Counted>) {
        let files = self.files.as_ref();
        let db_file = files.and_then(|files| files.db.as_ref());
        let main = Counted::new(&mut self.device, files.map(|files| &files.main));
        (main, self.db_device.as_mut().map(|db| Counted::new(db, db_file)))
    }
}

fn create<F: Freelist + 'static>(
    size: u64,
    block_size: u64,
    batch: &mut Batch,
) -> freelist::Result<Box<dyn Freelist>> {
    Ok(Box::new(F::create(size, block_size, batch)?))
}

fn open<F: Freelist + 'static>(kv: &dyn KvStore) -> freelist::Result<Box<dyn Freelist>> {
    Ok(Box::new(F::open(kv)?))
}

impl std::fmt::Debug for Parts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Parts").field("device", &self.device.geometry()).finish_non_exhaustive()
    }
}
