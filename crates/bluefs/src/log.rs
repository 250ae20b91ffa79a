//! Writes the log.
//!
//! The log is one *segment* at a time: a fixed list of extents that holds a snapshot and then records.
//! It is kept in two copies, which are written together.
//! A segment never grows. When a record does not fit, a new segment begins elsewhere, and the superblock is
//! switched to it.
//!
//! A commit begins only when the one before it is durable, so each record confirms all before.
//! Nothing confirms the last, and a mount would drop it if it were damaged. Space that it frees
//! would then have two users. So the superblock *confirms* such a record before the space is reused.

use bluestore_blockdev::Purpose::BlueFsLog;
use parking_lot::MutexGuard;

use crate::anchor::{self, write_superblocks};
use crate::disks::{Disks, Writes};
use crate::error::Result;
use crate::extent::{BLOCK, Layout};
use crate::format::checksum;
use crate::format::record::{self, SegmentId};
use crate::format::superblock::{Stamp, Superblock};
use crate::log_image::{Image, Snapshot};
use crate::repairs::Patch;
use crate::state::{Batch, BatchId, State, StateLock};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Left by a crash. What lies beyond its end was rejected, but other writes could make that
    /// look whole. So it must be sealed before anything else is written.
    Recovered,
    /// The superblock says where it ends. The next commit begins a new segment.
    Sealed,
    /// Begun by this mount, and takes records.
    Open,
}

#[derive(Debug)]
pub(crate) struct Segment {
    pub(crate) superblock: Superblock,
    pub(crate) copies: Vec<Layout>,
    /// Where the last record ends.
    pub(crate) end: u64,
    pub(crate) phase: Phase,
}

impl Segment {
    /// Makes a segment from all that `state` holds, and switches to it durably.
    pub(crate) fn begin(disks: &Disks, state: &StateLock, stamp: Stamp) -> Result<Self> {
        let segment = SegmentId::random()?;
        let ((copies, snapshot), mut batch) = {
            let mut state = state.lock();
            (state.begin_segment()?, state.take_batch())
        };
        let snapshot_len = snapshot.len() as u64;
        let end = add_to_each(&copies, 0, &snapshot, &mut batch.writes);
        let written = disks.write(batch.writes)?;
        disks.flush(written.union(batch.flush_before).union(batch.flush_with), BlueFsLog)?;

        let mut firsts = copies.iter().filter_map(|copy| copy.extents().next());
        let (first, mirror) = (firsts.next().expect("a segment holds its snapshot"), firsts.next());
        let snapshot_checksum = checksum(&snapshot);
        let superblock = Superblock {
            stamp,
            segment,
            first,
            mirror,
            snapshot_len,
            snapshot_checksum,
            end: None,
            confirmed: 0,
        };
        write_superblocks(disks, &superblock)?;
        state.lock().retire_segment();
        drop(batch.removed);
        Ok(Self { superblock, copies, end, phase: Phase::Open })
    }

    fn takes(&self, batch: &Batch) -> bool {
        self.phase == Phase::Open && self.end + record::size(&batch.ops) <= self.copies[0].bytes()
    }

    fn append(&mut self, disks: &Disks, mut batch: Batch) -> Result<()> {
        let record = record::encode(self.superblock.segment, self.end, &batch.ops);
        let frees_space = batch.disowns || !batch.removed.is_empty();
        let end = add_to_each(&self.copies, self.end, &record, &mut batch.writes);
        let purpose = batch.purpose.unwrap_or(BlueFsLog);
        disks.flush(batch.flush_before, purpose)?;
        disks.flush(disks.write(batch.writes)?.union(batch.flush_with), purpose)?;
        self.end = end;
        if frees_space {
            self.superblock.confirmed = self.end;
            write_superblocks(disks, &self.superblock)?;
        }
        drop(batch.removed);
        Ok(())
    }
}

/// Returns where the bytes end, in whole blocks.
fn add_to_each(copies: &[Layout], position: u64, bytes: &[u8], writes: &mut Writes) -> u64 {
    let end = position + (bytes.len() as u64).next_multiple_of(BLOCK);
    copies.iter().for_each(|copy| writes.add(&copy.map(position..end), bytes, BlueFsLog));
    end
}

#[derive(Debug)]
pub(crate) struct Log {
    segment: Segment,
    /// All batches before this one are durable.
    next: BatchId,
}

impl Log {
    pub(crate) fn new(segment: Segment, next: BatchId) -> Self {
        Self { segment, next }
    }

    pub(crate) fn is_durable(&self, batch: BatchId) -> bool {
        batch < self.next
    }

    /// Makes the waiting batch durable. Returns whether that took a new segment.
    pub(crate) fn commit(&mut self, disks: &Disks, state: &StateLock) -> Result<bool> {
        self.commit_locked(disks, state, state.lock())
    }

    /// The same, for a caller that lets nobody add to the record after its own changes.
    pub(crate) fn commit_locked(
        &mut self,
        disks: &Disks,
        state: &StateLock,
        mut locked: MutexGuard<'_, State>,
    ) -> Result<bool> {
        if locked.batch.ops.is_empty() {
            return Ok(false);
        }
        if !self.segment.takes(&locked.batch) {
            drop(locked);
            return self.compact(disks, state).map(|()| true);
        }
        let batch = locked.take_batch();
        drop(locked);
        self.segment.append(disks, batch)?;
        self.next = self.next.next();
        Ok(false)
    }

    /// Makes the waiting batch durable, as part of the snapshot of a new segment.
    pub(crate) fn compact(&mut self, disks: &Disks, state: &StateLock) -> Result<()> {
        self.segment = Segment::begin(disks, state, self.segment.superblock.stamp)?;
        self.next = self.next.next();
        Ok(())
    }

    /// What makes the superblocks and both copies of the segment right.
    pub(crate) fn audit(&self, disks: &Disks) -> Result<Vec<Patch>> {
        let Segment { superblock, copies, end, .. } = &self.segment;
        let snapshot = Snapshot::read(disks, superblock)?;
        let image = Image::read(disks, superblock.segment, copies, *end)?;
        let mut patches = image.audit(&snapshot, *end, *end)?;
        patches.extend(anchor::audit(disks, superblock)?);
        Ok(patches)
    }

    /// Must come before anything else is written, but for the repairs of what the mount found.
    pub(crate) fn seal_if_recovered(&mut self, disks: &Disks) -> Result<()> {
        if self.segment.phase == Phase::Recovered { self.seal(disks) } else { Ok(()) }
    }

    /// Records the segment's end in the superblock, unless it is there already.
    pub(crate) fn seal(&mut self, disks: &Disks) -> Result<()> {
        if self.segment.phase != Phase::Sealed {
            self.segment.superblock.end = Some(self.segment.end);
            write_superblocks(disks, &self.segment.superblock)?;
            self.segment.phase = Phase::Sealed;
        }
        Ok(())
    }
}
