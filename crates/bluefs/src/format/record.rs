//! A record: the operations of one commit, which take effect together or not at all.

use bytes::{Buf, BufMut};

use super::wire::{checksum, random};
use crate::error::Result;
use crate::extent::BLOCK;

const HEADER_BYTES: usize = 32;

/// Tells the records of one segment of the log from all that were ever written before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SegmentId(pub(super) u64);

impl SegmentId {
    /// A counter would not do: a crash or `mkfs` can lose track of the numbers that were used.
    pub(crate) fn random() -> Result<Self> {
        random().map(Self)
    }
}

/// How much of the log a record with these operations takes.
pub(crate) fn size(ops: &[u8]) -> u64 {
    ((HEADER_BYTES + ops.len()) as u64).next_multiple_of(BLOCK)
}

pub(crate) fn encode(segment: SegmentId, position: u64, ops: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(HEADER_BYTES + ops.len());
    for field in [0, segment.0, position, ops.len() as u64] {
        out.put_u64_le(field);
    }
    out.put_slice(ops);
    let sum = checksum(&out[8..]);
    out[..8].copy_from_slice(&sum.to_le_bytes());
    out
}

/// The operations of the record at the start of `bytes`, if it is whole and belongs there.
pub(crate) fn decode(segment: SegmentId, position: u64, bytes: &[u8]) -> Option<&[u8]> {
    let mut header = bytes.get(..HEADER_BYTES)?;
    let [sum, its_segment, its_position, len] = [(); 4].map(|()| header.get_u64_le());
    let record = bytes.get(..HEADER_BYTES.checked_add(len.try_into().ok()?)?)?;
    ((its_segment, its_position) == (segment.0, position) && sum == checksum(&record[8..]))
        .then(|| &record[HEADER_BYTES..])
}
