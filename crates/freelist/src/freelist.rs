//! The interface of a freelist.

use std::ops::Range;

use bluestore_kvstore::{Batch, KvStore};

use crate::Result;

/// Free extents in bytes, in order, each as long as it can be. Nothing follows an error.
pub type FreeExtents<'a> = Box<dyn Iterator<Item = Result<Range<u64>>> + Send + 'a>;

/// The record, in a key-value store, of which blocks are free. All offsets and sizes are in bytes.
///
/// A call that fails leaves the batch as it was.
pub trait Freelist: Send + Sync {
    /// Adds to `batch` a freelist for `size` bytes, rounded down to a block, all free. The store
    /// must not hold one already.
    fn create(size: u64, block_size: u64, batch: &mut Batch) -> Result<Self>
    where
        Self: Sized;

    /// Opens the freelist that `kv` holds.
    fn open(kv: &dyn KvStore) -> Result<Self>
    where
        Self: Sized;

    /// How many bytes it covers: a whole number of blocks.
    fn size(&self) -> u64;

    /// The unit of allocation.
    fn block_size(&self) -> u64;

    /// Marks `extent` allocated. It must be whole blocks within the size.
    ///
    /// The caller guarantees that all of it is free: nothing is read, so that cannot be checked.
    fn allocate(&self, extent: Range<u64>, batch: &mut Batch) -> Result<()>;

    /// Marks `extent` free. It must be whole blocks within the size.
    ///
    /// The caller guarantees that all of it is allocated.
    fn release(&self, extent: Range<u64>, batch: &mut Batch) -> Result<()>;

    /// The free extents as `kv` has them now, read as they are asked for.
    fn free_extents<'a>(&self, kv: &'a dyn KvStore) -> FreeExtents<'a>;

    /// Marks everything free, whatever the rows say now. A repair starts with this when
    /// [`free_extents`](Self::free_extents) has met [damage](crate::Error::is_damage).
    fn clear(&self, batch: &mut Batch);

    /// Grows to `size` bytes, rounded down to a block. The new space is free.
    ///
    /// This value changes at once. If `batch` is then not submitted, open the freelist again.
    fn expand(&mut self, size: u64, batch: &mut Batch) -> Result<()>;

    /// The opposite of [`expand`](Self::expand). All from `size` on must be free. By default a
    /// freelist refuses.
    fn shrink(&mut self, size: u64, _batch: &mut Batch) -> Result<()> {
        Err(crate::Error::Shrink { size: self.size(), wanted: size })
    }
}
