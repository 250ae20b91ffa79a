//! A snapshot: the extents of the segment that it starts, and operations that build the whole state.
//!
//! The extents come first. So the first block says where the next 240 or more are, and those say
//! where the rest are, however scattered the segment is.

use bytes::{Buf, BufMut};

use super::op::Op;
use super::wire::{EXTENT_BYTES, get_extent, put_extent};
use crate::error::Damage;
use crate::extent::{Extent, Layout};

pub(crate) const HEADER_BYTES: u64 = 8;

pub(crate) fn encode<'a>(segment: &Layout, ops: impl Iterator<Item = Op<'a>>) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_u64_le(segment.extents().len() as u64);
    segment.extents().for_each(|extent| put_extent(&mut out, extent));
    ops.for_each(|op| op.encode(&mut out));
    out
}

/// The segment's extents, as far as they lie in `bytes`, and the bytes that follow them.
pub(crate) fn decode(mut bytes: &[u8]) -> Result<(Vec<Extent>, &[u8]), Damage> {
    let count = bytes.try_get_u64_le()?.min(bytes.len() as u64 / EXTENT_BYTES);
    let extents = (0..count).map(|_| get_extent(&mut bytes)).collect::<Result<_, _>>()?;
    Ok((extents, bytes))
}
