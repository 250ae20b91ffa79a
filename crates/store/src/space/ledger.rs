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
use super::sparse::HostSpace;
use super::statfs::Statfs;
use super::zero_ahead::ZeroAhead;
use crate::blockdev::{BlockDevice, FileDevice};
use crate::format::keys::{NEEDS_REPAIR_KEY, SUPER, USAGE, USAGE_KEY};
use crate::format::layout::Layout;
use crate::format::usage::Usage;
use crate::freelist::{self, Freelist};
use crate::kvstore::{self, KvStore};
use crate::ranges::{intersection, total_len, without};
use crate::txn::{self, Engine, OpSequencer};
use crate::{ErrorKind, Label, Record, Result};

pub(crate) struct Space {
    layout: Layout,
    freelist: Box<dyn Freelist>,
    /// The accounts disagree, so what is called free may hold data. Until a repair, no data is
    /// written, and no space is allocated or released.
    needs_repair: AtomicBool,
    pool: Pool,
    /// Both are `None` unless the device is a file.
    host: Option<HostSpace>,
    zeros: Option<ZeroAhead>,
    metadata: Option<MetadataSpace>,
    /// A journal in the data area. The freelist calls it free, as it does BlueFS's space.
    moved_journal: Option<Range<u64>>,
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
        (device, file): (&Arc<dyn BlockDevice>, Option<&Arc<FileDevice>>),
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
            let lender = Lender::new(pool.clone(), device.clone(), file.cloned(), &layout);
            MetadataSpace::new(embedded, lender)
        });
        let metadata = metadata.transpose()?;
        let (needs_repair, metadata_frozen, unqueued_releases) = Default::default();
        let space = Self {
            layout,
            freelist,
            needs_repair,
            pool,
            host: file.cloned().map(HostSpace::new),
            zeros: file.cloned().map(ZeroAhead::new),
            metadata,
            moved_journal: label.moved_journal.map(|_| label.journal()),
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
        let unused = self.with_metadata_extents(|taken| {
            let free: Vec<_> = free.into_iter().flat_map(|extent| without(extent, taken)).collect();
            let unused = total_len(&free) + total_len(taken);
            self.pool.refill(free).map(|()| unused)
        })?;
        let is_sound = !damaged && adds_up(kv, &self.layout.data, unused)?;
        self.needs_repair.store(!is_sound, Ordering::Relaxed);
        self.metadata.iter().for_each(|metadata| metadata.set_lending(is_sound));
        Ok(())
    }

    pub(crate) fn needs_repair(&self) -> bool {
        self.needs_repair.load(Ordering::Relaxed)
    }

    pub(crate) fn check_sound(&self) -> Result<()> {
        let problem = || ErrorKind::NeedsRepair("its free and used space do not add up".into());
        if self.needs_repair() { Err(problem().into()) } else { Ok(()) }
    }

    /// Has `work` give `extents` to the pool once it is done, and returns how much that is.
    pub(crate) fn release(&self, extents: Vec<Range<u64>>, work: &mut txn::Transaction) -> u64 {
        if self.needs_repair() {
            // They may be another's too, and must not be discarded. The repair refills the pool.
            // The removal can make two errors cancel out in the sums, so the need is recorded.
            work.batch_mut().set(SUPER, NEEDS_REPAIR_KEY, &[]);
            return 0;
        }
        extents.iter().for_each(|extent| work.release(extent.clone()));
        total_len(&extents)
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

    /// Runs `look` on the extents of BlueFS and of a moved journal, in order. None moves to or from the pool
    /// meanwhile, and `look` must not use the key-value store.
    pub(crate) fn with_metadata_extents<T>(&self, look: impl FnOnce(&[Range<u64>]) -> T) -> T {
        let with_journal = |owned: &[Range<u64>]| {
            let mut extents = [owned, self.moved_journal.as_slice()].concat();
            extents.sort_by_key(|extent| extent.start);
            look(&extents)
        };
        match &self.metadata {
            Some(metadata) => metadata.with_extents(with_journal),
            None => with_journal(&[]),
        }
    }

    /// Runs `work` while BlueFS takes no more space, for when the pool may be wrong.
    pub(crate) fn without_lending<T>(&self, work: impl FnOnce() -> T) -> T {
        self.metadata.iter().for_each(|metadata| metadata.set_lending(false));
        let outcome = work();
        self.metadata.iter().for_each(|metadata| metadata.set_lending(!self.needs_repair()));
        outcome
    }

    /// Makes room for a transaction's rows. Keep the result until the engine has the transaction.
    /// `trend` is asked only if the answer matters.
    pub(crate) fn admit_rows(
        &self,
        work: &txn::Transaction,
        trend: &dyn Fn() -> Result<Trend>,
        engine: &Engine,
    ) -> Result<Option<Admitted<'_>>> {
        if self.needs_repair() && trend()? != Trend::Shrinks {
            self.check_sound()?;
        }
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

    /// Makes it end at `size`, which must be where the pool ends. Nothing may be in flight.
    pub(crate) fn shrink(&mut self, size: u64, sequencer: &OpSequencer) -> Result<()> {
        let mut work = txn::Transaction::new();
        self.freelist.shrink(size, work.batch_mut())?;
        sequencer.submit_and_drain(work)?;
        self.layout.data.end = size;
        Ok(())
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.layout
    }

    pub(crate) fn freelist(&self) -> &dyn Freelist {
        &*self.freelist
    }

    pub(crate) fn removals(&self) -> &Removals {
        &self.removals
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Makes sure that the filesystem under a sparse file can hold `extents`.
    pub(super) fn back(&self, extents: &[Range<u64>]) -> Result<()> {
        self.host.as_ref().map_or(Ok(()), |host| host.back(extents))
    }

    pub(crate) fn room_in_filesystem(&self) -> u64 {
        self.host.as_ref().map_or(u64::MAX, HostSpace::room)
    }

    /// Gets a sparse file ready for the writes that will follow `allocated`. Returns the bytes written.
    pub(super) fn zero_ahead(&self, allocated: &Range<u64>, groups: u64) -> Result<u64> {
        let Some(zeros) = &self.zeros else { return Ok(0) };
        zeros.hole_after(allocated, groups, &self.layout).map_or(Ok(0), |hole| {
            // So that nobody finds the store full meanwhile.
            self.releasing(hole.end - hole.start, || zeros.fill(hole, &self.pool))
        })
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
        let Range { start, end } = self.layout.data;
        let data = start + total_len(self.moved_journal.as_slice())..end;
        Statfs::new(usage, &data, self.metadata().map(MetadataSpace::usage))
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

/// Whether the statistics and `unused` bytes make up the data area, and no repair is due.
pub(crate) fn adds_up(kv: &dyn KvStore, data: &Range<u64>, unused: u64) -> Result<bool> {
    let all = unused.checked_add_signed(stored_usage(kv)?.unwrap_or_default().allocated);
    Ok(all == Some(data.end - data.start) && kv.get(SUPER, NEEDS_REPAIR_KEY)?.is_none())
}

/// The statistics' row, or `None` if it is damaged: fsck must still be able to run, and repair it.
pub(crate) fn stored_usage(kv: &dyn KvStore) -> Result<Option<Usage>> {
    match kv.get(USAGE, USAGE_KEY) {
        Err(kvstore::Error::BadMerge { .. }) => Ok(None),
        row => Ok(row?.and_then(|row| Usage::decode(&row))),
    }
}
