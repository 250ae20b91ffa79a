//! The three accounts of space: the freelist on disk, the pool in memory, and the statistics.
//!
//! While nothing is in flight, the pool holds exactly what the freelist has free in the data area,
//! less what BlueFS has taken.

use bluestore_sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::ops::Range;
use std::sync::Arc;

use bluestore_sync::Mutex;

use super::lender::Lender;
use super::metadata::{Admitted, Effort, Embedded, MetadataSpace, Trend};
use super::pool::Pool;
use super::removals::Removals;
use super::statfs::Statfs;
use crate::blockdev::BlockDevice;
use crate::format::keys::{USAGE, USAGE_KEY};
use crate::format::layout::Layout;
use crate::format::usage::Usage;
use crate::freelist::{self, Freelist};
use crate::kvstore::{self, KvStore};
use crate::ranges::{intersection, without};
use crate::txn::{self, Engine, OpSequencer};
use crate::{Label, Record, Result};

pub(crate) struct Space {
    layout: Layout,
    freelist: Box<dyn Freelist>,
    /// Until a repair, nothing is allocated.
    freelist_damaged: AtomicBool,
    pool: Pool,
    metadata: Option<MetadataSpace>,
    /// Rows go to memory only, so BlueFS needs no room for them.
    metadata_frozen: bool,
    /// With every submitted transaction counted in.
    usage: Mutex<Usage>,
    /// Bytes that published transactions release, while the engine does not have them yet.
    unqueued_releases: AtomicU64,
    removals: Removals,
}

impl Space {
    /// Fills the pool. The key-value store must have all that was committed.
    pub(crate) fn load(
        label: &Label,
        device: &Arc<dyn BlockDevice>,
        kv: &dyn KvStore,
        embedded: Option<Embedded>,
        freelist: Box<dyn Freelist>,
        pool: Pool,
    ) -> Result<Self> {
        let layout =
            Layout { unit: label.allocation_unit, data: label.data().start..freelist.size() };
        let Layout { unit, data } = &layout;
        if freelist.block_size() != *unit || data.is_empty() || data.end > label.size {
            return Err(Record::Superblock.into());
        }
        let usage = Mutex::new(stored_usage(kv)?.unwrap_or_default());
        let metadata = embedded.map(|embedded| {
            MetadataSpace::new(embedded, Lender::new(pool.clone(), device.clone(), &layout))
        });
        let (freelist_damaged, metadata_frozen, unqueued_releases) = Default::default();
        let space = Self {
            layout,
            freelist,
            freelist_damaged,
            pool,
            metadata,
            metadata_frozen,
            usage,
            unqueued_releases,
            removals: Removals::default(),
        };
        space.refill_pool(kv)?;
        space.metadata.iter().try_for_each(MetadataSpace::start_compactions)?;
        Ok(space)
    }

    /// Makes the pool's free space that of the freelist, less BlueFS's. Nothing may be in flight.
    pub(crate) fn refill_pool(&self, kv: &dyn KvStore) -> Result<()> {
        let (mut free, mut damaged) = (Vec::new(), false);
        for extent in self.freelist.free_extents(kv) {
            // Reads, removals and the repair need no free space, so the store is still of use.
            damaged = extent.as_ref().is_err_and(freelist::Error::is_damage);
            if damaged {
                break;
            }
            // Even a wrong freelist must not give away the label or the journal.
            free.push(intersection(&extent?, &self.layout.data));
        }
        self.freelist_damaged.store(damaged, Ordering::Relaxed);
        self.with_metadata_extents(|taken| {
            self.pool.refill(free.into_iter().flat_map(|extent| without(extent, taken)))
        })?;
        self.metadata.iter().for_each(|metadata| metadata.set_lending(!damaged));
        Ok(())
    }

    /// Whether free space, data and metadata add up. If not, what is called free may hold data.
    /// Nothing may be in flight.
    pub(crate) fn adds_up(&self) -> bool {
        let unused = self.with_metadata_extents(|held| {
            self.pool.free_bytes() + held.iter().map(|run| run.end - run.start).sum::<u64>()
        });
        let Range { start, end } = self.layout.data;
        unused.checked_add_signed(self.usage().allocated) == Some(end - start)
    }

    /// Leaves BlueFS as it is from now on, for a read-only mount.
    pub(crate) fn freeze_metadata(&mut self) {
        self.metadata_frozen = true;
    }

    fn changing_metadata(&self) -> Option<&MetadataSpace> {
        self.metadata().filter(|_| !self.metadata_frozen)
    }

    /// `None` if the key-value store is not on the device.
    pub(crate) fn metadata(&self) -> Option<&MetadataSpace> {
        self.metadata.as_ref()
    }

    /// Runs `look` on the extents that BlueFS holds, in order. None moves to or from the pool
    /// meanwhile, and `look` must not use the key-value store.
    pub(crate) fn with_metadata_extents<T>(&self, look: impl FnOnce(&[Range<u64>]) -> T) -> T {
        match &self.metadata {
            Some(metadata) => metadata.with_extents(look),
            None => look(&[]),
        }
    }

    /// Runs `work` while BlueFS takes no more space, for when the pool may be wrong.
    pub(crate) fn without_lending<T>(&self, work: impl FnOnce() -> T) -> T {
        self.metadata.iter().for_each(|metadata| metadata.set_lending(false));
        let outcome = work();
        self.metadata.iter().for_each(|metadata| metadata.set_lending(!self.is_freelist_damaged()));
        outcome
    }

    /// Makes room for a transaction's rows. Keep the result until the engine has the transaction.
    pub(crate) fn admit_rows(
        &self,
        work: &txn::Transaction,
        trend: Trend,
        engine: &Engine,
    ) -> Result<Option<Admitted<'_>>> {
        self.changing_metadata()
            .map(|metadata| metadata.admit(work.row_bytes(), trend, engine))
            .transpose()
    }

    /// Gives the pool what BlueFS holds and, after `effort`, does not need.
    pub(crate) fn trim_metadata(&self, effort: Effort, engine: &Engine) -> Result<()> {
        self.changing_metadata().map_or(Ok(()), |metadata| metadata.trim_reserve(effort, engine))
    }

    /// Makes the data area end at `size`. Nothing may be in flight.
    pub(crate) fn expand(&mut self, size: u64, sequencer: &OpSequencer) -> Result<()> {
        let mut work = txn::Transaction::new();
        self.freelist.expand(size, work.batch_mut())?;
        sequencer.submit_and_drain(work)?;
        let gained: Range<u64> = std::mem::replace(&mut self.layout.data.end, size)..size;
        Ok(self.pool.give(&[gained])?)
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.layout
    }

    pub(crate) fn freelist(&self) -> &dyn Freelist {
        &*self.freelist
    }

    pub(super) fn is_freelist_damaged(&self) -> bool {
        self.freelist_damaged.load(Ordering::Relaxed)
    }

    pub(crate) fn removals(&self) -> &Removals {
        &self.removals
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.pool
    }

    pub(crate) fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    pub(crate) fn add_usage(&self, change: Usage) {
        *self.usage.lock() += change;
    }

    pub(crate) fn set_usage(&self, usage: Usage) {
        *self.usage.lock() = usage;
    }

    /// The use of space, if the objects' statistics are `usage`.
    pub(crate) fn statfs(&self, usage: Usage) -> Statfs {
        Statfs::new(usage, &self.layout.data, self.metadata().map(MetadataSpace::usage))
    }

    /// Counts `bytes` as on their way back while `queue` gives their transaction to the engine,
    /// which counts them from then on.
    pub(crate) fn releasing<T>(&self, bytes: u64, queue: impl FnOnce() -> T) -> T {
        self.unqueued_releases.fetch_add(bytes, Ordering::SeqCst);
        let queued = queue();
        self.unqueued_releases.fetch_sub(bytes, Ordering::SeqCst);
        queued
    }

    pub(super) fn unqueued_releases(&self) -> u64 {
        self.unqueued_releases.load(Ordering::SeqCst)
    }
}

/// The statistics' row, or `None` if it is damaged: fsck must still be able to run, and mend it.
pub(crate) fn stored_usage(kv: &dyn KvStore) -> Result<Option<Usage>> {
    match kv.get(USAGE, USAGE_KEY) {
        Err(kvstore::Error::BadMerge { .. }) => Ok(None),
        row => Ok(row?.and_then(|row| Usage::decode(&row))),
    }
}
