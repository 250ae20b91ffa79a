//! The parts of a store that a caller can replace.

use std::sync::Arc;

use super::headroom::SpentBallast;
use crate::Options;
use crate::allocator::{Allocator, Geometry};
use crate::blockdev::{BlockDevice, CopyOnWriteDevice, FileDevice};
use crate::format::keys::USAGE;
use crate::freelist::{self, BitmapFreelist, Freelist};
use crate::kvstore::{Batch, CopyOnWriteKv, Int64Array, KvStore, MergeRouter};
use crate::space::{Embedded, MakeAllocator};

pub(super) type CreateFreelist = fn(u64, u64, &mut Batch) -> freelist::Result<Box<dyn Freelist>>;
type OpenFreelist = fn(&dyn KvStore) -> freelist::Result<Box<dyn Freelist>>;

/// What a store runs on. Each part can be your own.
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
    pub(crate) device: Arc<dyn BlockDevice>,
    pub(crate) file: Option<Arc<FileDevice>>,
    pub(crate) kv: Arc<dyn KvStore>,
    /// The same key-value store if it is in BlueFS.
    pub(crate) embedded: Option<Embedded>,
    pub(crate) db_device: Option<Arc<dyn BlockDevice>>,
    pub(crate) make_allocator: Option<MakeAllocator>,
    pub(crate) create_freelist: CreateFreelist,
    pub(crate) open_freelist: OpenFreelist,
    pub(crate) ballast: Vec<SpentBallast>,
}

/// The merge operators that a store's key-value store must have.
pub fn merge_router() -> MergeRouter {
    BitmapFreelist::register(MergeRouter::new().with(USAGE, Int64Array))
}

impl Parts {
    /// A device, and a key-value store made with [`merge_router`].
    pub fn new(device: Arc<dyn BlockDevice>, kv: Arc<dyn KvStore>) -> Self {
        let (create_freelist, open_freelist) = (create::<BitmapFreelist>, open::<BitmapFreelist>);
        Self {
            device,
            file: None,
            kv,
            embedded: None,
            db_device: None,
            make_allocator: None,
            create_freelist,
            open_freelist,
            ballast: Vec::new(),
        }
    }

    /// For a read-only mount, has all that is written stay in memory.
    pub(crate) fn shielded(self, options: &Options) -> Self {
        Self {
            device: shielded(self.device, options),
            db_device: self.db_device.map(|device| shielded(device, options)),
            kv: if options.read_only { Arc::new(CopyOnWriteKv::new(self.kv)) } else { self.kv },
            ..self
        }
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
}

/// The device, or for a read-only mount one that keeps its writes in memory.
pub(super) fn shielded(device: Arc<dyn BlockDevice>, options: &Options) -> Arc<dyn BlockDevice> {
    if options.read_only { Arc::new(CopyOnWriteDevice::new(device)) } else { device }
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
