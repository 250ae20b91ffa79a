//! Reads a whole stripe, rebuilds what is damaged, and works out which blocks to write again.
//!
//! A rebuilt sector has a checksum like any other, so wrong parity never gives wrong bytes.

use std::ops::Range;

use bluestore_blockdev::Purpose;

use crate::disks::{Disks, Scan};
use crate::error::{Damage, Error, Result};
use crate::extent::BLOCK;
use crate::format::sector::{BLOCK_PAYLOAD, FileKey, SECTOR, SECTOR_PAYLOAD, first_sector, xor};
use crate::repairs::{Cause, Patch};
use crate::stripe::{FileMap, Stripe};

/// A stripe, and what is needed to judge it without its file.
pub(crate) struct Subject {
    stripe: Stripe,
    key: Option<FileKey>,
    /// The bytes of the file that it holds.
    pub(crate) range: Range<u64>,
    /// The parity covers those bytes and no others, and no writer will change it.
    has_final_parity: bool,
}

pub(crate) struct Audit {
    /// Where `bytes` start in the file.
    start: u64,
    /// What is lost is as the device gave it.
    bytes: Vec<u8>,
    /// The bytes of the file that could not be rebuilt, and the failed read behind each, if any.
    lost: Vec<(Range<u64>, Option<Error>)>,
    pub(crate) patches: Vec<Patch>,
}

impl Audit {
    /// The part of the file's `range` that the stripe holds, right or not.
    pub(crate) fn as_found(&self, range: &Range<u64>) -> &[u8] {
        let at = |offset: u64| (offset.saturating_sub(self.start) as usize).min(self.bytes.len());
        &self.bytes[at(range.start)..at(range.end)]
    }

    /// The same, unless any of it is lost.
    pub(crate) fn verified(&self, range: &Range<u64>) -> Result<&[u8]> {
        let overlaps = |lost: &Range<u64>| lost.start < range.end && range.start < lost.end;
        match self.lost.iter().find(|(lost, _)| overlaps(lost)) {
            None => Ok(self.as_found(range)),
            Some((_, Some(failure))) => Err(failure.clone()),
            Some((lost, None)) => Err(Damage::File { offset: lost.start }.into()),
        }
    }
}

impl Subject {
    /// The stripes that hold `range`, of a file whose first `len` bytes no writer will touch.
    pub(crate) fn all(map: &FileMap, len: u64, range: &Range<u64>) -> Vec<Self> {
        let subject = |stripe: Stripe| {
            let start = stripe.first * map.payload();
            let end = start + stripe.shape.data / BLOCK * map.payload();
            let has_final_parity = map.is_closed || stripe.shape.is_mirror() || end <= len;
            Self { stripe, key: map.key, range: start..end.min(len), has_final_parity }
        };
        let blocks = if range.is_empty() { 0..0 } else { map.blocks(range) };
        map.stripes(blocks).map(subject).collect()
    }

    /// A crash may have interrupted the writes of the file's bytes from `unsettled` on.
    pub(crate) fn audit(&self, disks: &Disks, unsettled: u64, purpose: Purpose) -> Result<Audit> {
        let (Stripe { shape, layout, first }, start) = (&self.stripe, self.range.start);
        let len = self.range.end - start;
        let Some(key) = self.key else {
            let data = disks.scan(layout, 0..len.next_multiple_of(BLOCK), purpose)?;
            let lost = data.failures().map(|(at, why)| (start + at..start + at + BLOCK, Some(why)));
            let (bytes, lost) = (data.from(0)[..len as usize].to_vec(), lost.collect());
            return Ok(Audit { start, bytes, lost, patches: Vec::new() });
        };
        let stored = len.div_ceil(BLOCK_PAYLOAD) * BLOCK;
        let data = disks.scan(layout, 0..stored, purpose)?;
        let columns = stored.min(shape.parity);
        let parity = disks.scan(layout, shape.data..shape.data + columns, purpose)?;
        let mut audit = self.rebuild(key, &data, &parity);

        let position = |offset: u64| offset.saturating_sub(start) / BLOCK_PAYLOAD * BLOCK;
        let settled = if unsettled < self.range.end { position(unsettled) } else { stored };
        let cause = |at: u64| if at < settled { Cause::Damage } else { Cause::Crash };
        let lost: Vec<_> = audit.lost.iter().map(|(lost, _)| position(lost.start)).collect();
        let right = key.encode(*first, &audit.bytes);
        for column in (0..columns).step_by(BLOCK as usize) {
            let (mut sum, mut last) = (vec![0; BLOCK as usize], column);
            for at in (column..stored).step_by(shape.parity as usize) {
                let block = &right[at as usize..][..BLOCK as usize];
                if !lost.contains(&at) {
                    audit.patches.extend(Patch::for_each_wrong(&data, at, block, cause(at)));
                }
                xor(&mut sum, block);
                last = if shape.is_mirror() { at } else { stored - BLOCK };
            }
            if self.has_final_parity && lost.iter().all(|at| at % shape.parity != column) {
                let at = shape.data + column;
                audit.patches.extend(Patch::for_each_wrong(&parity, at, &sum, cause(last)));
            }
        }
        Ok(audit)
    }

    fn rebuild(&self, key: FileKey, data: &Scan, parity: &Scan) -> Audit {
        let (Stripe { shape, first, .. }, Range { start, end }) =
            (&self.stripe, self.range.clone());
        let mut audit = Audit { start, bytes: Vec::new(), lost: Vec::new(), patches: Vec::new() };
        let (stored, sector) = (data.from(0).len() as u64, SECTOR as u64);
        for (nth, offset) in (0..).zip((start..end).step_by(SECTOR_PAYLOAD)) {
            let (at, len) = (nth * sector, SECTOR_PAYLOAD.min((end - offset) as usize));
            let verifies = |bytes: &[u8]| key.verifies(first_sector(*first) + nth, bytes, len);
            let found = &data.from(at)[..SECTOR];
            if verifies(found) {
                audit.bytes.extend_from_slice(&found[..len]);
                continue;
            }
            let (column, of_parity) = (at % shape.parity, shape.data + at % shape.parity);
            let rows = (column..stored).step_by(shape.parity as usize);
            let mut rebuilt = parity.from(of_parity)[..SECTOR].to_vec();
            rows.clone().filter(|&it| it != at).for_each(|it| xor(&mut rebuilt, data.from(it)));
            if verifies(&rebuilt) {
                audit.bytes.extend_from_slice(&rebuilt[..len]);
            } else {
                let members = rows.map(|it| (data, it)).chain([(parity, of_parity)]);
                let failure =
                    members.filter_map(|(scan, it)| scan.failure_in(it..it + sector)).next();
                audit.bytes.extend_from_slice(&found[..len]);
                audit.lost.push((offset..offset + len as u64, failure));
            }
        }
        audit
    }
}
