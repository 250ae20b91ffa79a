//! A snapshot: the extents of the segment that it starts, and operations that build the whole state.
//!
//! The extents come first, in pieces that each give one extent of every copy. So the first block of
//! either copy says where the next 120 or more are, and those say where the rest are, however
//! scattered the segment is.

use std::collections::BTreeSet;

use bytes::{Buf, BufMut};

use super::op::Op;
use super::wire::{EXTENT_BYTES, get_extent, put_extent};
use crate::error::Damage;
use crate::extent::{Extent, Layout};

pub(crate) const HEADER_BYTES: u64 = 8;

pub(crate) fn encode<'a>(copies: &[Layout], ops: impl Iterator<Item = Op<'a>>) -> Vec<u8> {
    let ends: BTreeSet<_> = copies.iter().flat_map(Layout::ends).collect();
    let (mut out, mut start) = (Vec::new(), 0);
    out.put_u64_le(ends.len() as u64);
    for end in ends {
        copies.iter().for_each(|copy| put_extent(&mut out, copy.map(start..end)[0]));
        start = end;
    }
    ops.for_each(|op| op.encode(&mut out));
    out
}

/// The extents of each copy, as far as they lie in `bytes`, and the bytes that follow them.
pub(crate) fn decode(mut bytes: &[u8], copies: usize) -> Result<(Vec<Vec<Extent>>, &[u8]), Damage> {
    let pieces = bytes.try_get_u64_le()?.min((bytes.len() / copies) as u64 / EXTENT_BYTES);
    let mut extents = vec![Vec::new(); copies];
    for _ in 0..pieces {
        for copy in &mut extents {
            copy.push(get_extent(&mut bytes)?);
        }
    }
    Ok((extents, bytes))
}
