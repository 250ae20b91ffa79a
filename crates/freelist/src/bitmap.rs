//! The freelist as a bitmap that changes by XOR.

use std::ops::Range;

use bluestore_kvstore::{Batch, BitwiseXor, KvStore, MergeRouter};

use crate::geometry::{BITMAP, Geometry, masks};
use crate::runs::FreeRuns;
use crate::{Error, FreeExtents, Freelist, Result};

/// BlueStore's freelist: one bit for each block, 128 to a row.
///
/// Allocating and releasing are the same XOR merge. So batches that touch the same row need no
/// lock and may commit in any order, but a batch that is applied twice undoes itself.
///
/// # Format
///
/// | Prefix | Key | Value |
/// |---|---|---|
/// | `B` | `bytes_per_block` | the block size, a power of two |
/// | `B` | `blocks_per_key` | 128, the blocks of one *segment* |
/// | `B` | `size` | the bytes covered, a whole number of blocks |
/// | `B` | `blocks` | their number, rounded up to a segment |
/// | `b` | a segment's byte offset, big-endian `u64` | 16 bytes; block `i` is bit `i % 8` of byte `i / 8` |
///
/// Values under `B` are little-endian `u64`. A set bit is an allocated block; a clear bit, or a
/// missing row, is free. The last segment's blocks past `size` are marked allocated.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BitmapFreelist {
    geometry: Geometry,
}

impl BitmapFreelist {
    /// Adds to `router` the operator that the bitmap needs: `bitwise_xor` under `b`.
    pub fn register(router: MergeRouter) -> MergeRouter {
        router.with(BITMAP, BitwiseXor)
    }

    fn change_to(&mut self, new: Geometry, batch: &mut Batch) {
        if new != self.geometry {
            // Where the old padding and the new overlap, the two flips cancel.
            self.flip(self.geometry.padding(), batch);
            self.flip(new.padding(), batch);
            new.save(batch);
            self.geometry = new;
        }
    }

    fn flip(&self, blocks: Range<u64>, batch: &mut Batch) {
        if blocks.is_empty() {
            return;
        }
        for (base, bits) in masks(blocks) {
            batch.merge(BITMAP, &self.geometry.offset_of(base).to_be_bytes(), bits.as_raw_slice());
        }
    }
}

impl Freelist for BitmapFreelist {
    fn create(size: u64, block_size: u64, batch: &mut Batch) -> Result<Self> {
        let freelist = Self { geometry: Geometry::new(size, block_size)? };
        freelist.geometry.save(batch);
        freelist.flip(freelist.geometry.padding(), batch);
        Ok(freelist)
    }

    fn open(kv: &dyn KvStore) -> Result<Self> {
        Ok(Self { geometry: Geometry::load(kv)? })
    }

    fn size(&self) -> u64 {
        self.geometry.size()
    }

    fn block_size(&self) -> u64 {
        self.geometry.block_size()
    }

    fn allocate(&self, extent: Range<u64>, batch: &mut Batch) -> Result<()> {
        self.flip(self.geometry.blocks_of(extent)?, batch);
        Ok(())
    }

    fn release(&self, extent: Range<u64>, batch: &mut Batch) -> Result<()> {
        self.allocate(extent, batch)
    }

    fn free_extents<'a>(&self, kv: &'a dyn KvStore) -> FreeExtents<'a> {
        Box::new(FreeRuns::new(self.geometry, kv.scan(BITMAP, b"", None)))
    }

    fn clear(&self, batch: &mut Batch) {
        // Past every segment's key, and past damaged keys of other lengths.
        batch.remove_range(BITMAP, b"", &[0xff; 64]);
        self.flip(self.geometry.padding(), batch);
    }

    fn expand(&mut self, size: u64, batch: &mut Batch) -> Result<()> {
        if size < self.size() {
            return Err(Error::Shrink { size: self.size(), wanted: size });
        }
        Geometry::new(size, self.block_size()).map(|grown| self.change_to(grown, batch))
    }

    fn shrink(&mut self, size: u64, batch: &mut Batch) -> Result<()> {
        let shrunk = Geometry::new(size.min(self.size()), self.block_size())?;
        self.change_to(shrunk, batch);
        let end = shrunk.offset_of(shrunk.padding().end);
        batch.remove_range(BITMAP, &end.to_be_bytes(), &[0xff; 64]);
        Ok(())
    }
}
