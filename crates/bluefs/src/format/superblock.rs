//! The superblock, which says where the log is, and the stamp, which ties two devices together.

use bytes::{Buf, BufMut};

use super::record::SegmentId;
use super::wire::{checksum, get_extent, put_extent, random};
use crate::error::{Error, Result, ensure};
use crate::extent::Extent;
use crate::volume::Volume;

const MAGIC: &[u8; 8] = b"bluefs\0S";
/// Version 1 has one copy of the log.
const VERSION: u32 = 2;
/// With its checksum it is one sector of the smallest size, so a power cut cannot tear it.
const BODY_BYTES: usize = 504;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    pub(crate) stamp: Stamp,
    pub(crate) segment: SegmentId,
    /// The segment's first extent.
    pub(crate) first: Extent,
    /// That of its second copy.
    pub(crate) mirror: Option<Extent>,
    pub(crate) snapshot_len: u64,
    pub(crate) snapshot_checksum: u64,
    /// Where the records end, if the segment is sealed: all before are durable, and none will follow.
    pub(crate) end: Option<u64>,
    /// The records before this position are durable, although more may follow.
    pub(crate) confirmed: u64,
}

impl Superblock {
    /// The first extent of each copy of the segment.
    pub(crate) fn firsts(&self) -> Vec<Extent> {
        [self.first].into_iter().chain(self.mirror).collect()
    }

    pub(crate) fn encode(&self, volume: &Volume) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32_le(if self.mirror.is_some() { VERSION } else { 1 });
        out.put_u32_le(volume.unit as u32);
        out.put_slice(&volume.uuid);
        let fast = volume.fast_area().map_or(0..0, Extent::range);
        let end = self.end.unwrap_or(0);
        let log = [self.segment.0, self.snapshot_len, self.snapshot_checksum, end];
        for field in [fast.start, fast.end, self.stamp.0].into_iter().chain(log) {
            out.put_u64_le(field);
        }
        put_extent(&mut out, self.first);
        out.put_u64_le(self.confirmed);
        self.mirror.into_iter().for_each(|mirror| put_extent(&mut out, mirror));
        out.resize(BODY_BYTES, 0);
        out.put_u64_le(checksum(&out));
        out
    }

    /// Whether `block` has the superblock of any file system.
    pub(crate) fn is_in(block: &[u8]) -> bool {
        whole_fields(block).is_some()
    }

    /// Gives `None` if `block` holds no whole superblock, and an error if it is not `volume`'s.
    pub(crate) fn decode(block: &[u8], volume: &Volume) -> Result<Option<Self>> {
        let Some(mut fields) = whole_fields(block) else { return Ok(None) };
        let version = fields.get_u32_le();
        if !(1..=VERSION).contains(&version) {
            return Err(Error::UnknownVersion(version));
        }
        let (unit, found) = (fields.get_u32_le().into(), fields.get_u128().to_be_bytes());
        if found != volume.uuid {
            return Err(Error::WrongUuid { expected: volume.uuid, found });
        }
        if unit != volume.unit {
            return Err(Error::WrongUnit(unit));
        }
        let fast = fields.get_u64_le()..fields.get_u64_le();
        let area = volume.fast_area().map_or(0..0, Extent::range);
        // The area may have grown.
        if fast.start != area.start || fast.end > area.end || fast.is_empty() != area.is_empty() {
            return Err(Error::WrongFastDevice);
        }
        let stamp = Stamp(fields.get_u64_le());
        let [segment, snapshot_len, snapshot_checksum, end] = [(); 4].map(|()| fields.get_u64_le());
        let (first, confirmed) = (get_extent(&mut fields)?, fields.get_u64_le());
        let superblock = Self {
            stamp,
            segment: SegmentId(segment),
            first,
            mirror: (version > 1).then(|| get_extent(&mut fields)).transpose()?,
            snapshot_len,
            snapshot_checksum,
            end: (end != 0).then_some(end),
            confirmed,
        };
        ensure(superblock.firsts().into_iter().all(|first| volume.admits(first)))?;
        Ok(Some(superblock))
    }
}

/// What follows the magic, if that and the checksum match.
fn whole_fields(block: &[u8]) -> Option<&[u8]> {
    let (body, mut rest) = block.split_at_checked(BODY_BYTES)?;
    body.strip_prefix(MAGIC).filter(|_| rest.try_get_u64_le() == Ok(checksum(body)))
}

const STAMP_MAGIC: &[u8; 8] = b"bluefs\0F";

/// What the main device has in place of superblocks that are on the fast device.
///
/// It tells one `mkfs` from all others. The UUID cannot, since the caller may use it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp(u64);

impl Stamp {
    pub(crate) fn random() -> Result<Self> {
        random().map(Self)
    }

    pub(crate) fn encode(self, volume: &Volume) -> Vec<u8> {
        [&STAMP_MAGIC[..], &volume.uuid, &self.0.to_le_bytes()].concat()
    }

    /// Whether `block` has the stamp of any file system.
    pub(crate) fn is_in(block: &[u8]) -> bool {
        block.starts_with(STAMP_MAGIC)
    }
}
