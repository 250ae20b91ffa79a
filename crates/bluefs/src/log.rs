//! Writes the log.
//!
//! The log is one *segment* at a time: a fixed list of extents that holds a snapshot and then records.
//! A segment never grows. When a record does not fit, a new segment begins elsewhere, and the superblock is
//! switched to it.
//!
//! A commit begins only when the one before it is durable, so each record confirms all before.
//! Nothing confirms the last, and a mount would drop it if it were damaged. Space that it frees
//! would then have two users. So the superblock *confirms* such a record before the space is reused.

use parking_lot::MutexGuard;

use crate::anchor::write_superblocks;
use crate::disks::{Disks, blocks};
use crate::error::Result;
use crate::extent::Layout;
use crate::format::checksum;
use crate::format::record::{self, SegmentId};
use crate::format::superblock::{Stamp, Superblock};
use crate::state::{Batch, BatchId, State, StateLock};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Left by a crash. What lies beyond its end was rejected, but other writes could make that
    /// look whole. So it must be sealed before anything else is written.
    Recovered,
    /// Both superblocks say where it ends. The next commit begins a new segment.
    Sealed,
    /// Begun by this mount, and takes records.
    Open,
}

#[derive(Debug)]
pub(crate) struct Segment {
    pub(crate) superblock: Superblock,
    pub(crate) layout: Layout,
    /// Where the last record ends.
    pub(crate) end: u64,
    pub(crate) phase: Phase,
}

impl Segment {
    /// Makes a segment from all that `state` holds, and switches to it durably.
    pub(crate) fn begin(disks: &Disks, state: &StateLock, stamp: Stamp) -> Result<Self> {
        let segment = SegmentId::random()?;
        let ((layout, snapshot), mut batch) = {
            let mut state = state.lock();
            (state.begin_segment()?, state.take_batch())
        };
        let snapshot_len = snapshot.len() as u64;
        let place = blocks(0..snapshot_len);
        batch.writes.add(&layout.map(place.clone()), &snapshot);
        let written = disks.write(batch.writes)?;
        disks.flush(written.union(batch.flush_before).union(batch.flush_with))?;

        let first = layout.extents().next().expect("a segment holds its snapshot");
        let snapshot_checksum = checksum(&snapshot);
        let superblock = Superblock {
            stamp,
            segment,
            first,
            snapshot_len,
            snapshot_checksum,
            end: None,
            confirmed: 0,
        };
        write_superblocks(disks, &superblock)?;
        state.lock().retire_segment();
        drop(batch.removed);
        Ok(Self { superblock, layout, end: place.end, phase: Phase::Open })
    }

    fn takes(&self, batch: &Batch) -> bool {
        self.phase == Phase::Open && self.end + record::size(&batch.ops) <= self.layout.bytes()
    }

    fn append(&mut self, disks: &Disks, mut batch: Batch) -> Result<()> {
        let place = self.end..self.end + record::size(&batch.ops);
        let record = record::encode(self.superblock.segment, place.start, &batch.ops);
        let frees_space = batch.disowns || !batch.removed.is_empty();
        batch.writes.add(&self.layout.map(place.clone()), &record);
        disks.flush(batch.flush_before)?;
        disks.flush(disks.write(batch.writes)?.union(batch.flush_with))?;
        self.end = place.end;
        if frees_space {
            self.superblock.confirmed = self.end;
            write_superblocks(disks, &self.superblock)?;
        }
        drop(batch.removed);
        Ok(())
    }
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
        self.seal_if_recovered(disks)?;
        self.segment = Segment::begin(disks, state, self.segment.superblock.stamp)?;
        self.next = self.next.next();
        Ok(())
    }

    /// Must come before anything else is written.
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
