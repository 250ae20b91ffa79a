//! Reads the copies of a segment. No run of 64 KiB touches two of them, so each part is taken whole
//! from the first copy that has it.

use bluestore_blockdev::Purpose::BlueFsLog;

use crate::budget::Budget;
use crate::disks::{Disks, Scan, is_unreadable};
use crate::error::{Damage, Error, Result, ensure};
use crate::extent::{BLOCK, Extent, ExtentSet, Layout, PerDevice};
use crate::format::record::{self, SegmentId};
use crate::format::superblock::Superblock;
use crate::format::{checksum, snapshot};
use crate::repairs::{Cause, Patch};
use crate::volume::Volume;

pub(crate) struct Snapshot {
    /// The segment's.
    pub(crate) copies: Vec<Layout>,
    bytes: Vec<u8>,
    ops_start: usize,
}

impl Snapshot {
    pub(crate) fn read(disks: &Disks, superblock: &Superblock) -> Result<Self> {
        let read = |nth, first| Self::read_copy(disks, superblock, nth, first);
        match (read(0, superblock.first), superblock.mirror) {
            (Err(error), Some(mirror)) if is_damage(&error) => read(1, mirror).map_err(|_| error),
            (outcome, _) => outcome,
        }
    }

    pub(crate) fn ops(&self) -> &[u8] {
        &self.bytes[self.ops_start..]
    }

    fn read_copy(
        disks: &Disks,
        superblock: &Superblock,
        nth: usize,
        first: Extent,
    ) -> Result<Self> {
        let (len, firsts) = (superblock.snapshot_len, superblock.firsts());
        let (mut bytes, mut known) =
            (Vec::new(), Layout::from_iter([Extent { len: BLOCK, ..first }]));
        let mut listed = (Vec::new(), 0);
        while (bytes.len() as u64) < len.min(known.bytes()) {
            let start = bytes.len() as u64;
            let end = len.min(known.bytes());
            let scan = disks.scan(&known, start..end.next_multiple_of(BLOCK), BlueFsLog)?;
            scan.failure_in(start..end).map_or(Ok(()), Err)?;
            bytes.extend_from_slice(&scan.from(start)[..(end - start) as usize]);
            listed =
                listed_copies(&disks.volume, &bytes, firsts.len()).map_err(|_| Damage::Snapshot)?;
            known = listed.0[nth].clone();
        }
        if bytes.len() as u64 != len || checksum(&bytes) != superblock.snapshot_checksum {
            return Err(Damage::Snapshot.into());
        }
        let (copies, ops_start) = listed;
        ensure(copies.iter().map(|copy| copy.extents().next()).eq(firsts.into_iter().map(Some)))?;
        ensure(copies.iter().all(|copy| copy.bytes() == known.bytes()))?;
        ensure((len..=Budget::max_copy(len)).contains(&known.bytes()))?;
        Ok(Self { copies, bytes, ops_start })
    }
}

/// As much of the segment as the start of its snapshot lists, and where that list ends.
fn listed_copies(
    volume: &Volume,
    bytes: &[u8],
    count: usize,
) -> Result<(Vec<Layout>, usize), Damage> {
    let (copies, ops) = snapshot::decode(bytes, count)?;
    let mut seen = PerDevice::<ExtentSet>::default();
    let mut extents = copies.iter().flatten();
    ensure(extents.all(|&it| volume.admits(it) && seen[it.device].insert(it.range())))?;
    Ok((copies.into_iter().map(Layout::from_iter).collect(), bytes.len() - ops.len()))
}

/// The start of each copy of a segment.
pub(crate) struct Image {
    segment: SegmentId,
    copies: Vec<Scan>,
}

impl Image {
    pub(crate) fn read(
        disks: &Disks,
        segment: SegmentId,
        copies: &[Layout],
        end: u64,
    ) -> Result<Self> {
        let scan = |copy: &Layout| disks.scan(copy, 0..end, BlueFsLog);
        Ok(Self { segment, copies: copies.iter().map(scan).collect::<Result<_>>()? })
    }

    /// The operations of the record at `position`.
    pub(crate) fn record_at(&self, position: u64) -> Option<&[u8]> {
        let mut found = self.copies.iter().filter_map(|copy| copy.get_from(position));
        found.find_map(|bytes| record::decode(self.segment, position, bytes))
    }

    /// Whether the second copy has neither the snapshot nor any record before `end`.
    ///
    /// It lies above the first. So a run of damage that takes the last records of both, and leaves
    /// what looks like a shorter log, always does this too.
    pub(crate) fn has_lost_mirror(&self, snapshot: &Snapshot, end: u64) -> bool {
        self.copies.get(1).is_some_and(|mirror| {
            let has_record = |at| record::decode(self.segment, at, mirror.from(at)).is_some();
            !mirror.from(0).starts_with(&snapshot.bytes)
                && !(0..end).step_by(BLOCK as usize).any(has_record)
        })
    }

    /// Fails if what could not be read from `position` on may hide a record in every copy.
    pub(crate) fn require_readable(&self, position: u64) -> Result<()> {
        let failures = self.copies.iter().map(|copy| copy.failure_in(position..u64::MAX));
        failures.collect::<Option<Vec<_>>>().and_then(|mut all| all.pop()).map_or(Ok(()), Err)
    }

    /// What gives every copy the snapshot, and the records up to `end`. Those before `confirmed`
    /// were durable.
    pub(crate) fn audit(
        &self,
        snapshot: &Snapshot,
        confirmed: u64,
        end: u64,
    ) -> Result<Vec<Patch>> {
        let mut patches = self.patches(0, &snapshot.bytes, Cause::Damage);
        let mut position = (snapshot.bytes.len() as u64).next_multiple_of(BLOCK);
        while position < end {
            let ops = self.record_at(position).ok_or(Damage::Record { position })?;
            let cause = if position < confirmed { Cause::Damage } else { Cause::Crash };
            patches.extend(self.patches(
                position,
                &record::encode(self.segment, position, ops),
                cause,
            ));
            position += record::size(ops);
        }
        Ok(patches)
    }

    fn patches(&self, position: u64, right: &[u8], cause: Cause) -> Vec<Patch> {
        self.copies
            .iter()
            .flat_map(|it| Patch::for_each_wrong(it, position, right, cause))
            .collect()
    }
}

/// Whether bytes are wrong or unreadable, on a device that still works.
pub(crate) fn is_damage(error: &Error) -> bool {
    matches!(error, Error::Damaged(_)) || is_unreadable(error)
}
