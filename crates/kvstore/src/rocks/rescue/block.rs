//! Recognises a block of a table by its shape, so that no index is needed to find it.
//!
//! ```text
//! entry    bytes shared with the key before, other bytes of the key, bytes of the value (varints);
//!          the rest of the key; the value
//! block    entries; the offsets of some of them, starting with 0 (u32 each); how many offsets (u32);
//!          compression (one byte, 0 for none); checksum (u32)
//! ```

use std::cmp::Reverse;
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::wire::{array, fixed32, slice, varint};

pub(super) struct Block<'a> {
    /// Where it lies in the file.
    pub(super) place: Range<usize>,
    /// Not empty.
    pub(super) entries: Vec<(Vec<u8>, &'a [u8])>,
    /// RocksDB mixes a random number for each table into its checksums. This is that number, if the
    /// block is undamaged and where it belongs.
    pub(super) salt: u32,
}

impl<'a> Block<'a> {
    /// The block that starts at `start`, if what is there has the shape of one.
    pub(super) fn at(file: &'a [u8], start: usize) -> Option<Self> {
        let mut rest = &file[start..];
        let read_so_far = |rest: &[u8]| file.len() - start - rest.len();
        let (mut entries, mut offsets) = (Vec::<(Vec<u8>, _)>::new(), Vec::new());
        let (mut are_names, mut are_rows) = (true, true);
        // No key is empty, so no entry starts as the first offset does.
        while !rest.starts_with(&[0, 0]) {
            offsets.push(read_so_far(rest));
            let shared = usize::try_from(varint(&mut rest)?).ok()?;
            let shared = entries.last().map_or(&[][..], |(key, _)| key).get(..shared)?;
            let (own_len, value_len) = (varint(&mut rest)?, varint(&mut rest)?);
            let (own, value) = (slice(&mut rest, own_len)?, slice(&mut rest, value_len)?);
            let key = [shared, own].concat();
            // Without this, a long value that repeats would be read to its end from each of its bytes.
            if let Some((before, _)) = entries.last() {
                are_names &= *before < key;
                are_rows &= row_order(before) < row_order(&key);
                (are_names || are_rows).then_some(())?;
            }
            entries.push((key, value));
        }
        // An entry has over three bytes, so the count cannot be taken for the next offset.
        for count in 0.. {
            match fixed32(&mut rest)? as usize {
                word if word == count && count > 0 => break,
                word if word >= count => _ = offsets.binary_search(&word).ok()?,
                _ => return None,
            }
        }
        let computed = XxHash3_64::oneshot(&file[start..][..read_so_far(rest)]) as u32;
        let [0] = array(&mut rest)? else { return None };
        let stored = fixed32(&mut rest)?;
        let position = (start as u32).wrapping_add((start as u64 >> 32) as u32);
        let salt = stored.wrapping_sub(computed) ^ position;
        Some(Self { place: start..start + read_so_far(rest), entries, salt })
    }
}

/// Rows are sorted by key, and the changes of one key from new to old.
fn row_order(key: &[u8]) -> Option<(&[u8], Reverse<u64>)> {
    key.split_last_chunk().map(|(key, trailer)| (key, Reverse(u64::from_le_bytes(*trailer))))
}
