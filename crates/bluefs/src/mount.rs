//! One mount of a file system, which all its handles share. Its locks are taken in this order: the
//! source, the log, the repairs, the state, an inode.
//!
//! The first two are held over I/O, but never over that of a large piece of file data.

use std::iter;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bluestore_blockdev::Purpose;
use parking_lot::{Mutex, MutexGuard};

use crate::disks::Disks;
use crate::error::{Error, Result};
use crate::extent::{Device, Extent, round_down};
use crate::log::{Log, Segment};
use crate::log_image::is_damage;
use crate::repairs::Repairs;
use crate::source::SpaceSource;
use crate::state::{BatchId, State, StateLock};

/// Changes that nobody syncs are committed anyway once they take this much memory.
const MAX_BATCH_BYTES: usize = 256 << 10;

/// The limits of what is taken from the source beyond the need of the moment.
const MIN_TAKE: u64 = 1 << 20;
const MAX_TAKE: u64 = 32 << 20;

#[derive(derive_more::Debug)]
#[debug("Mount({disks:?})")]
pub(crate) struct Mount {
    pub(crate) disks: Disks,
    pub(crate) repairs: Repairs,
    /// Held while space moves to or from the source.
    source: Mutex<Option<Arc<dyn SpaceSource>>>,
    log: Mutex<Log>,
    state: StateLock,
    /// Whether it is known that no segment left by a crash is still unsealed.
    is_writable: AtomicBool,
    pub(crate) compactions: AtomicU64,
    pub(crate) dropped_records: u64,
    pub(crate) failed_reads: AtomicU64,
}

impl Mount {
    pub(crate) fn new(
        disks: Disks,
        state: StateLock,
        segment: Segment,
        dropped_records: u64,
    ) -> Self {
        let log = Mutex::new(Log::new(segment, state.lock().batch_id()));
        let (repairs, source, is_writable, compactions, failed_reads) = Default::default();
        Self {
            disks,
            repairs,
            source,
            log,
            state,
            is_writable,
            compactions,
            dropped_records,
            failed_reads,
        }
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Must come before anything is written.
    pub(crate) fn make_writable(&self) -> Result<()> {
        if !self.is_writable.load(Ordering::Acquire) {
            let mut log = self.log.lock();
            // The seal says that the last record is durable, which must then hold of both copies.
            self.repairs.begin_writing(&self.disks)?;
            log.seal_if_recovered(&self.disks)?;
            self.is_writable.store(true, Ordering::Release);
        }
        Ok(())
    }

    /// Makes all changes so far durable.
    pub(crate) fn sync(&self) -> Result<()> {
        let batch = self.state().batch_id();
        self.commit(batch)
    }

    /// Waits until `batch` is durable. Threads that wait together share one commit.
    pub(crate) fn commit(&self, batch: BatchId) -> Result<()> {
        self.with_log(|log| Ok(!log.is_durable(batch) && log.commit(&self.disks, &self.state)?))
    }

    /// Verifies the superblocks and the log, and repairs them.
    pub(crate) fn scrub_log(&self) -> Result<()> {
        self.make_writable()?;
        self.with_log(|log| {
            match log.audit(&self.disks) {
                Ok(patches) => self.repairs.add(&self.disks, patches, Purpose::BlueFsLog),
                Err(error) if is_damage(&error) => {
                    tracing::warn!(%error, "writing BlueFS's log anew from memory");
                    self.repairs.repaired_blocks.fetch_add(1, Ordering::Relaxed);
                    return log.compact(&self.disks, &self.state).map(|()| true);
                }
                Err(error) => return Err(error),
            }
            Ok(false)
        })
    }

    pub(crate) fn compact_log(&self) -> Result<()> {
        self.make_writable()?;
        self.with_log(|log| log.compact(&self.disks, &self.state).map(|()| true))
    }

    pub(crate) fn close(&self) -> Result<()> {
        self.make_writable()?;
        self.sync()?;
        self.with_log(|log| log.seal(&self.disks).map(|()| false))
    }

    /// Runs `step`, which returns whether it began a segment. A failure may have lost a batch.
    fn with_log(&self, step: impl FnOnce(&mut Log) -> Result<bool>) -> Result<()> {
        let mut log = self.log.lock();
        let compacted = self.disks.or_poison(|| step(&mut log))?;
        self.compactions.fetch_add(compacted.into(), Ordering::Relaxed);
        Ok(())
    }

    /// Makes a change that needs `len` spare bytes. While it fails for lack of space, more is
    /// sought: first that of removed files, and then from the source.
    pub(crate) fn change<T>(
        &self,
        len: u64,
        change: impl Fn(&mut State) -> Result<T>,
    ) -> Result<T> {
        self.disks.ensure_healthy()?;
        self.make_writable()?;
        if self.state().batch.ops.len() > MAX_BATCH_BYTES {
            self.sync()?;
        }
        let attempt = || match change(&mut self.state()) {
            Err(Error::NoSpace) => None,
            outcome => Some(outcome),
        };
        if let Some(outcome) = attempt() {
            return outcome;
        }
        let source = self.source.lock();
        self.sync()?;
        loop {
            if let Some(outcome) = attempt() {
                return outcome;
            }
            let ahead = (self.state().catalog().owned().bytes() / 4).clamp(MIN_TAKE, MAX_TAKE);
            if !self.take(source.as_deref(), self.shortfall(len).saturating_add(ahead))? {
                return Err(Error::NoSpace);
            }
        }
    }

    pub(crate) fn attach(&self, source: Arc<dyn SpaceSource>) {
        *self.source.lock() = Some(source);
    }

    pub(crate) fn available(&self) -> u64 {
        let source = self.source.lock();
        source.as_deref().map_or(0, SpaceSource::available) + self.state().spare()
    }

    pub(crate) fn with_owned<T>(&self, look: impl FnOnce(&[Range<u64>]) -> T) -> T {
        let _source = self.source.lock();
        let owned: Vec<_> = self.state().catalog().owned().iter().collect();
        look(&owned)
    }

    pub(crate) fn set_reserve(&self, bytes: u64) -> Result<u64> {
        let unit = self.disks.volume.unit;
        let bytes = round_down(bytes.saturating_add(unit - 1), unit);
        let source = self.source.lock();
        self.sync()?;
        if let Some(source) = source.as_deref() {
            while self.take(Some(source), self.shortfall(bytes))? {}
            self.give(source, bytes)?;
            // The segment was sized for what the file system owned then.
            let budget = self.state().budget();
            if budget.segment > 2 * budget.wanted_segment() {
                self.with_log(|log| log.compact(&self.disks, &self.state).map(|()| true))?;
                self.give(source, bytes)?;
            }
        }
        Ok(self.state().spare())
    }

    fn shortfall(&self, spare: u64) -> u64 {
        let state = self.state();
        state.space().shortfall(state.budget(), spare)
    }

    /// Asks for `len` bytes, and returns whether any came.
    fn take(&self, source: Option<&dyn SpaceSource>, len: u64) -> Result<bool> {
        let volume = &self.disks.volume;
        let Some(source) = source.filter(|_| len > 0) else { return Ok(false) };
        let len = len.min(volume.device(Device::Main).geometry().size);
        let extents = source.take(len.next_multiple_of(volume.unit));
        if extents.is_empty() {
            return Ok(false);
        }
        // The log stays locked until this is durable, in a record that claims no data in the new
        // space. Were such a record rejected, the space's next user could make it look whole.
        let mut accepted = Ok(());
        self.with_log(|log| {
            let mut state = self.state();
            let own = |range| state.own(volume, Extent::new(Device::Main, range));
            accepted = extents.into_iter().try_for_each(own);
            log.commit_locked(&self.disks, &self.state, state)
        })?;
        accepted.map(|()| true)
    }

    /// Gives away what is spare beyond `keep` bytes.
    fn give(&self, source: &dyn SpaceSource, keep: u64) -> Result<()> {
        let mut state = self.state();
        let extents: Vec<_> = iter::from_fn(|| state.disown(keep)).map(Extent::range).collect();
        drop(state);
        if !extents.is_empty() {
            self.sync()?;
            source.give(&extents);
        }
        Ok(())
    }
}
