//! Reads the log at mount. It writes nothing.
//!
//! | The next record is                 | and it is confirmed | and it is not |
//! |------------------------------------|-----------------------|---------------|
//! | whole, and its data matches        | apply it              | apply it      |
//! | whole, and its data does not match | apply it              | stop          |
//! | torn, stale or missing             | refuse to mount       | stop          |
//!
//! A record is confirmed by any whole record after it, or by the superblock: its seal, or its
//! confirmed position. It is whole if either copy is, and its data matches if that can be rebuilt.

use std::collections::BTreeMap;
use std::ops::Range;

use bluestore_blockdev::Purpose::BlueFsLog;

use crate::anchor;
use crate::audit::Subject;
use crate::catalog::Catalog;
use crate::disks::Disks;
use crate::error::{Damage, Error, Result, ensure};
use crate::extent::{BLOCK, Device, Devices};
use crate::format::op::{FileId, Op};
use crate::format::superblock::Superblock;
use crate::format::{MAX_CHECKED_BYTES, checksum, record};
use crate::log::{Phase, Segment};
use crate::log_image::{Image, Snapshot};
use crate::repairs::Patch;
use crate::volume::Volume;

/// Bytes of a file that were written together with the record that has their checksum.
pub(crate) struct Claim {
    file: FileId,
    range: Range<u64>,
    checksum: u64,
}

pub(crate) struct Replayed {
    pub(crate) catalog: Catalog,
    pub(crate) segment: Segment,
    pub(crate) dropped_records: u64,
    /// Damage that does not stop a mount, and yet may have cost records.
    pub(crate) doubt: Option<Damage>,
    /// What gives the log, and the ends of files, their redundancy back.
    pub(crate) patches: Vec<Patch>,
}

pub(crate) fn replay(disks: &Disks) -> Result<Replayed> {
    let volume = &disks.volume;
    // A killed process leaves writes that are readable and not yet durable.
    let mut devices = Devices::default();
    devices.insert(Device::Main);
    volume.fast_area().inspect(|area| devices.insert(area.device));
    disks.flush(devices, BlueFsLog)?;

    let superblock = anchor::read(disks)?;
    let (snapshot, mut catalog) = (Snapshot::read(disks, &superblock)?, Catalog::new(volume.unit));
    apply(volume, &mut catalog, snapshot.ops())?;
    let start = superblock.snapshot_len.next_multiple_of(BLOCK);
    let size = snapshot.copies[0].bytes();
    let limit = superblock.end.unwrap_or(size);
    ensure((start..=size).contains(&limit) && limit.is_multiple_of(BLOCK))?;
    ensure(superblock.confirmed <= limit)?;
    let image = Image::read(disks, superblock.segment, &snapshot.copies, limit)?;
    let Records { confirmed, end, dropped_records, claims } =
        replay_records(disks, &superblock, &image, start..limit, &mut catalog)?;

    let doubt = (superblock.end.is_none() && image.has_lost_mirror(&snapshot, end))
        .then_some(Damage::UncertainEnd)
        .inspect(|damage| tracing::warn!(%damage, "BlueFS is damaged"));

    let mut patches = anchor::audit(disks, &superblock)?;
    patches.extend(image.audit(&snapshot, confirmed, end)?);
    patches.extend(close_files(disks, &mut catalog, claims)?);
    let phase = if superblock.end.is_some() { Phase::Sealed } else { Phase::Recovered };
    let segment = Segment { superblock, copies: snapshot.copies, end, phase };
    Ok(Replayed { catalog, segment, dropped_records, doubt, patches })
}

/// The records that count.
struct Records {
    /// Where the confirmed ones end.
    confirmed: u64,
    end: u64,
    /// How many whole ones do not count.
    dropped_records: u64,
    /// Those of the last, if it is not confirmed.
    claims: Vec<Claim>,
}

fn replay_records(
    disks: &Disks,
    superblock: &Superblock,
    image: &Image,
    area: Range<u64>,
    catalog: &mut Catalog,
) -> Result<Records> {
    let mut positions = (area.start / BLOCK..area.end / BLOCK).map(|block| block * BLOCK);
    let last_whole = positions.rfind(|&at| image.record_at(at).is_some());
    let confirmed = superblock.end.or(last_whole).unwrap_or(0).max(superblock.confirmed);
    let mut position = area.start;
    while position < confirmed {
        let Some(ops) = image.record_at(position) else {
            image.require_readable(position)?;
            return Err(Damage::Record { position }.into());
        };
        apply(&disks.volume, catalog, ops)?;
        position += record::size(ops);
    }
    let mut records =
        Records { confirmed: position, end: position, dropped_records: 0, claims: Vec::new() };
    if let Some(ops) = image.record_at(position) {
        let mut after = catalog.clone();
        let claims = apply(&disks.volume, &mut after, ops)?;
        if !data_matches(disks, &after, &claims)? {
            records.dropped_records = 1;
        } else {
            *catalog = after;
            (records.end, records.claims) = (position + record::size(ops), claims);
        }
    }
    image.require_readable(records.end).map(|()| records)
}

/// Trims the files that were open at a crash. Their last blocks, and the data of `claims`, may have
/// landed in just one copy.
fn close_files(disks: &Disks, catalog: &mut Catalog, claims: Vec<Claim>) -> Result<Vec<Patch>> {
    let open = catalog.files().iter().filter(|(_, file)| !file.map.is_closed);
    let mut unsettled: BTreeMap<_, _> =
        open.map(|(&id, it)| (id, it.len.saturating_sub(1))).collect();
    for Claim { file, range, .. } in claims {
        unsettled.entry(file).and_modify(|it| *it = range.start.min(*it)).or_insert(range.start);
    }
    let mut patches = Vec::new();
    for (id, start) in unsettled {
        if catalog.files().contains_key(&id) {
            catalog.apply(Op::Trim { file: id })?;
        }
        let Some(file) = catalog.files().get(&id).filter(|it| it.map.key.is_some()) else {
            continue;
        };
        for subject in Subject::all(&file.map, file.len, &(start..file.len)) {
            patches.extend(subject.audit(disks, start, BlueFsLog)?.patches);
        }
    }
    Ok(patches)
}

fn apply(volume: &Volume, catalog: &mut Catalog, mut ops: &[u8]) -> Result<Vec<Claim>, Damage> {
    let mut claims = Vec::new();
    while !ops.is_empty() {
        claims.extend(apply_one(volume, catalog, Op::decode(&mut ops)?)?);
    }
    Ok(claims)
}

pub(crate) fn apply_one(
    volume: &Volume,
    catalog: &mut Catalog,
    op: Op<'_>,
) -> Result<Option<Claim>, Damage> {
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

fn data_matches(disks: &Disks, catalog: &Catalog, claims: &[Claim]) -> Result<bool> {
    for Claim { file, range, checksum: claimed } in claims {
        // If the same record removes the file, its space may rightly have been reused since.
        let Some(file) = catalog.files().get(file) else { continue };
        let mut bytes = Vec::new();
        for subject in Subject::all(&file.map, file.len, range) {
            match subject.audit(disks, range.start, BlueFsLog)?.verified(range) {
                Err(Error::Damaged(_)) => return Ok(false),
                part => bytes.extend_from_slice(part?),
            }
        }
        if checksum(&bytes) != *claimed {
            return Ok(false);
        }
    }
    Ok(true)
}
