//! The interface of a key-value store.

use crate::{Batch, MergeRouter, Prefix, Result};

/// A key, without its prefix, and its value.
pub type Row = (Vec<u8>, Vec<u8>);

/// The rows of a scan, in key order.
pub type Rows<'a> = Box<dyn Iterator<Item = Result<Row>> + Send + 'a>;

/// An ordered key-value store that changes by atomic batches.
///
/// # Bad merges
///
/// A batch that [`MergeRouter::check`] refuses is refused whole. An operand that does not suit the
/// *stored* value can only be noticed by reading that value, which a merge is there to avoid. So a
/// store accepts it; reading that one key is then [`Error::BadMerge`](crate::Error::BadMerge)
/// until it is set or removed, and the rest of the store goes on working. It must not refuse the
/// batch, since a journal that has acknowledged it could then never be replayed.
pub trait KvStore: Send + Sync {
    /// The merge operators of this store.
    fn router(&self) -> &MergeRouter;

    /// The value of `key`.
    fn get(&self, prefix: Prefix, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// The rows from `first` up to but not including `end`, or to the end of the prefix.
    ///
    /// Rows are read as they are asked for, and show the store as it was at this call.
    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_>;

    /// Applies `batch`, all or nothing, and makes it readable at once.
    ///
    /// It may become durable at any moment from here on. After a crash the store holds the
    /// submitted batches up to some point, with none missing before it.
    fn submit(&self, batch: &Batch) -> Result<()>;

    /// Makes all batches durable that were submitted before this call. Other threads may submit
    /// meanwhile.
    fn sync(&self) -> Result<()>;

    /// Applies `batch` and makes it durable, with all before it.
    fn submit_sync(&self, batch: &Batch) -> Result<()> {
        self.submit(batch)?;
        self.sync()
    }

    /// Gives back the space of removed and overwritten rows. No row changes.
    fn compact(&self) -> Result<()> {
        Ok(())
    }

    /// The store's counters. Cheap enough to poll many times a second.
    fn stats(&self) -> KvStats {
        KvStats::default()
    }
}

/// What a store has used since it was opened. An implementation leaves at 0 what it does not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct KvStats {
    /// Memory now held by write buffers, caches and open tables, and what background work may take
    /// at any moment.
    pub memory_bytes: u64,
    /// Bytes written to storage: log, flushes and compactions.
    pub bytes_written: u64,
    /// Syncs that succeeded.
    pub syncs: u64,
    /// Tombstones and old versions of rows that finished scans have stepped over.
    pub skipped_keys: u64,
    /// Memory now held by write buffers whose rows are in no table yet; 0 if there are none.
    /// Writing them out takes about as much storage, or less.
    pub unflushed_bytes: u64,
    /// Batches that the open replayed from a log.
    pub replayed_batches: u64,
    /// Writes that the open found unfinished, or behind an unfinished one, and left out. One of
    /// which no header landed leaves nothing to count.
    pub dropped_writes: u64,
}
