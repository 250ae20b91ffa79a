//! Reads the log at mount. It writes nothing.
//!
//! | The next record is                 | and it is confirmed | and it is not |
//! |------------------------------------|-----------------------|---------------|
//! | whole, and its data matches        | apply it              | apply it      |
//! | whole, and its data does not match | apply it              | stop          |
//! | torn, stale or missing             | refuse to mount       | stop          |
//!
//! A record is confirmed by any whole record after it, or by the superblock: its seal, or its
//! confirmed position.

use std::ops::Range;

use crate::anchor::{self, Found};
use crate::budget::Budget;
use crate::catalog::{Catalog, ensure};
use crate::disks::Disks;
use crate::error::{Damage, Error, Result};
use crate::extent::{BLOCK, Device, Devices, ExtentSet, Layout, PerDevice};
use crate::format::op::{FileId, Op};
use crate::format::superblock::Superblock;
use crate::format::{MAX_CHECKED_BYTES, checksum, record, snapshot};
use crate::log::{Phase, Segment};
use crate::volume::Volume;

/// Bytes of a file that were written together with the record that has their checksum.
struct Claim {
    file: FileId,
    range: Range<u64>,
    checksum: u64,
}

pub(crate) struct Replayed {
    pub(crate) catalog: Catalog,
    pub(crate) segment: Segment,
    pub(crate) dropped_records: u64,
}

pub(crate) fn replay(disks: &Disks) -> Result<Replayed> {
    let volume = &disks.volume;
    // A killed process leaves writes that are readable and not yet durable.
    let mut devices = Devices::default();
    devices.insert(Device::Main);
    volume.fast_area().inspect(|area| devices.insert(area.device));
    disks.flush(devices)?;

    let Found { superblock, copies_agree } = anchor::read(disks)?;
    let is_sealed = copies_agree && superblock.end.is_some();
    let phase = if is_sealed { Phase::Sealed } else { Phase::Recovered };
    let (layout, mut catalog) = read_snapshot(disks, &superblock)?;
    let (end, dropped_records) = replay_records(disks, &superblock, &layout, &mut catalog)?;

    // Files that were open at a crash have space beyond their lengths.
    for file in catalog.files().keys().copied().collect::<Vec<_>>() {
        catalog.apply(Op::Trim { file })?;
    }
    Ok(Replayed { catalog, segment: Segment { superblock, layout, end, phase }, dropped_records })
}

/// Applies every operation that is readable and still makes sense.
fn replay_past_damage(disks: &Disks) -> Result<Catalog> {
    let (volume, superblock) = (&disks.volume, anchor::read(disks)?.superblock);
    let (layout, mut catalog) = match read_snapshot(disks, &superblock) {
        Err(Error::Damaged(_)) => {
            (Layout::from_iter([superblock.first]), Catalog::new(volume.unit))
        }
        outcome => outcome?,
    };
    let bytes =
        disks.read_range(&layout, 0..layout.bytes().min(superblock.end.unwrap_or(u64::MAX)))?;
    for position in (0..bytes.len()).step_by(BLOCK as usize) {
        let record = record::decode(superblock.segment, position as u64, &bytes[position..]);
        let mut ops = record.unwrap_or_default();
        while let Ok(op) = Op::decode(&mut ops) {
            // It may speak of a file that only the damaged part had.
            let _ = apply_one(volume, &mut catalog, op);
        }
    }
    Ok(catalog)
}

fn read_snapshot(disks: &Disks, superblock: &Superblock) -> Result<(Layout, Catalog)> {
    let (volume, len) = (&disks.volume, superblock.snapshot_len);
    let first = Layout::from_iter([superblock.first]);
    let mut bytes = disks.read_range(&first, 0..len.min(BLOCK))?;
    let (layout, ops) = loop {
        let (layout, ops) = listed_segment(volume, &bytes).map_err(|_| Damage::Snapshot)?;
        let unread = bytes.len() as u64..len.min(layout.bytes());
        if unread.is_empty() {
            break (layout, ops);
        }
        bytes.extend(disks.read_range(&layout, unread)?);
    };
    if bytes.len() as u64 != len || checksum(&bytes) != superblock.snapshot_checksum {
        return Err(Damage::Snapshot.into());
    }
    ensure(layout.extents().next() == Some(superblock.first))?;
    ensure((len..=Budget::max_segment(len)).contains(&layout.bytes()))?;
    let mut catalog = Catalog::new(volume.unit);
    apply(volume, &mut catalog, ops)?;
    Ok((layout, catalog))
}

/// As much of the segment as the start of its snapshot lists, and what follows the list.
fn listed_segment<'a>(volume: &Volume, bytes: &'a [u8]) -> Result<(Layout, &'a [u8]), Damage> {
    let (extents, ops) = snapshot::decode(bytes)?;
    let mut seen = PerDevice::<ExtentSet>::default();
    ensure(extents.iter().all(|&it| volume.admits(it) && seen[it.device].insert(it.range())))?;
    Ok((extents.into_iter().collect(), ops))
}

/// Applies the records that count, and returns where they end, and how many whole ones do not count.
fn replay_records(
    disks: &Disks,
    superblock: &Superblock,
    layout: &Layout,
    catalog: &mut Catalog,
) -> Result<(u64, u64)> {
    let start = superblock.snapshot_len.next_multiple_of(BLOCK);
    let limit = superblock.end.unwrap_or(layout.bytes());
    ensure((start..=layout.bytes()).contains(&limit) && limit.is_multiple_of(BLOCK))?;
    ensure(superblock.confirmed <= limit)?;
    let bytes = disks.read_range(layout, start..limit)?;
    let record_at = |position: u64| {
        record::decode(superblock.segment, position, &bytes[(position - start) as usize..])
    };

    let last_whole =
        (start / BLOCK..limit / BLOCK).rev().find(|at| record_at(at * BLOCK).is_some());
    let confirmed = superblock.end.or(last_whole.map(|at| at * BLOCK)).unwrap_or(start);
    let confirmed = confirmed.max(superblock.confirmed);
    let mut position = start;
    while position < confirmed {
        let ops = record_at(position).ok_or(Damage::Record { position })?;
        apply(&disks.volume, catalog, ops)?;
        position += record::size(ops);
    }
    if let Some(ops) = record_at(position) {
        let mut after = catalog.clone();
        let claims = apply(&disks.volume, &mut after, ops)?;
        if !data_matches(disks, &after, claims)? {
            return Ok((position, 1));
        }
        *catalog = after;
        position += record::size(ops);
    }
    Ok((position, 0))
}

fn apply(volume: &Volume, catalog: &mut Catalog, mut ops: &[u8]) -> Result<Vec<Claim>, Damage> {
    let mut claims = Vec::new();
    while !ops.is_empty() {
        claims.extend(apply_one(volume, catalog, Op::decode(&mut ops)?)?);
    }
    Ok(claims)
}

fn apply_one(volume: &Volume, catalog: &mut Catalog, op: Op<'_>) -> Result<Option<Claim>, Damage> {
    let claim = match op {
        Op::Own(extent) | Op::Disown(extent) | Op::Extend { extent, .. } => {
            ensure(volume.admits(extent))?;
            None
        }
        Op::Grow { file, len, checksum: Some(checksum) } => {
            let before = catalog.files().get(&file).ok_or(Damage::Inconsistent)?.len;
            ensure(len.saturating_sub(before) <= MAX_CHECKED_BYTES)?;
            Some(Claim { file, range: before..len, checksum })
        }
        _ => None,
    };
    catalog.apply(op).map(|_| claim)
}

fn data_matches(disks: &Disks, catalog: &Catalog, claims: Vec<Claim>) -> Result<bool> {
    for claim in claims {
        // If the same record removes the file, its space may rightly have been reused since.
        if let Some(file) = catalog.files().get(&claim.file)
            && checksum(&disks.read_range(&file.layout, claim.range)?) != claim.checksum
        {
            return Ok(false);
        }
    }
    Ok(true)
}

/// What is left of a file system whose log is damaged. Reading it writes nothing.
///
/// These are the files that the log still names, whether or not
/// [`BlueFs::mount`](crate::BlueFs::mount) accepts it.
///
/// If there is [damage](Self::damage), files may be missing, short, long since removed, or hold
/// bytes that are not theirs. So this is of use only for files with checksums of their own.
#[derive(Debug)]
pub struct Remains {
    disks: Disks,
    catalog: Catalog,
    damage: Option<Damage>,
}

impl Remains {
    /// Replays every part of the log that is whole. One of the two superblocks must be.
    pub fn find(volume: Volume) -> Result<Self> {
        let disks = Disks::new(volume)?;
        let (catalog, damage) = match replay(&disks) {
            Ok(replayed) => (replayed.catalog, None),
            Err(Error::Damaged(damage)) => (replay_past_damage(&disks)?, Some(damage)),
            Err(error) => return Err(error),
        };
        Ok(Self { disks, catalog, damage })
    }

    /// The first damage in the log. With none, the files are exactly those of a mount.
    pub fn damage(&self) -> Option<Damage> {
        self.damage
    }

    /// The names of the files, in order.
    pub fn list(&self) -> Vec<String> {
        self.catalog.names().keys().cloned().collect()
    }

    /// All of a file.
    pub fn read(&self, name: &str) -> Result<Vec<u8>> {
        let id = self.catalog.names().get(name).ok_or_else(|| Error::NotFound(name.into()))?;
        let file = &self.catalog.files()[id];
        self.disks.read_range(&file.layout, 0..file.len)
    }
}
