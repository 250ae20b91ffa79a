//! Reads the blocks of a table that are whole, and works out which keys the others may have held.
//!
//! A table has its data blocks, in key order; then filters and indexes, which are not needed here;
//! a block of range removals if there are any; a block of properties; a list of those; and a footer.
//!
//! A block is recognised by its shape, so that no index is needed to find it.
//!
//! ```text
//! entry    bytes shared with the key before, other bytes of the key, bytes of the value (varints);
//!          the rest of the key; the value
//! block    entries; the offsets of some of them, starting with 0 (u32 each); how many offsets (u32);
//!          compression (one byte, 0 for none); checksum (u32)
//! ```

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::mutation::{Action, Gap, Mutation};
use super::wire::{array, fixed32, slice, varint};

const DATA_BYTES: &[u8] = b"rocksdb.data.size";
const RANGE_REMOVALS: &[u8] = b"rocksdb.num.range-deletions";

/// Adds the table's changes to `changes`, and returns the gaps in them.
pub(super) fn read(file: &[u8], changes: &mut Vec<Mutation>) -> Vec<Gap> {
    let blocks = whole_blocks(file);
    let (data_bytes, range_removals) =
        (property(&blocks, DATA_BYTES), property(&blocks, RANGE_REMOVALS));
    let (mut gaps, mut removals_found) = (Vec::new(), 0);
    let (mut reached, mut last_key) = (0, Vec::new());
    for block in &blocks {
        let Some(found) = changes_in(block) else { continue };
        if found[0].action == Action::RemoveRange {
            removals_found += found.len();
        } else if data_bytes.is_none_or(|end| block.place.end <= end) {
            if block.place.start != reached {
                gaps.push(Gap::new(last_key, Some(found[0].key.clone())));
            }
            (reached, last_key) = (block.place.end, found[found.len() - 1].key.clone());
        } else {
            continue;
        }
        changes.extend(found);
    }
    if data_bytes != Some(reached) {
        gaps.push(Gap::new(last_key, None));
    }
    // A lost range removal could have covered any key.
    if range_removals == Some(removals_found) { gaps } else { vec![Gap::EVERYTHING] }
}

/// The footer has the table's salt, but may be what is damaged. So the blocks vote: every table has
/// at least three, and two damaged ones agree no more often than two random numbers.
fn whole_blocks(file: &[u8]) -> Vec<Block<'_>> {
    let mut votes = BTreeMap::<u32, usize>::new();
    blocks(file, |_| true).for_each(|block| *votes.entry(block.salt).or_default() += 1);
    let agreed = votes.into_iter().filter(|&(_, votes)| votes > 1);
    let salt = agreed.max_by_key(|&(_, votes)| votes).map(|(salt, _)| salt);
    // Once more, since bytes that only look like a block can overlap a real one and hide it.
    blocks(file, |block| Some(block.salt) == salt).collect()
}

fn blocks(file: &[u8], counts: impl Fn(&Block<'_>) -> bool) -> impl Iterator<Item = Block<'_>> {
    let mut from = 0;
    std::iter::from_fn(move || {
        let block = (from..file.len()).find_map(|at| Block::at(file, at).filter(&counts))?;
        from = block.place.end;
        Some(block)
    })
}

fn property(blocks: &[Block<'_>], name: &[u8]) -> Option<usize> {
    let mut entries = blocks.iter().rev().flat_map(|block| &block.entries);
    let mut value = entries.find(|(key, _)| key == name)?.1;
    varint(&mut value)?.try_into().ok()
}

/// `None` for a block of another kind. A row's key ends in its type and seven bytes of sequence.
fn changes_in(block: &Block<'_>) -> Option<Vec<Mutation>> {
    let change = |(key, value): &(Vec<u8>, &[u8])| {
        let (key, trailer) = key.split_last_chunk::<8>()?;
        let (action, sequence) =
            (Action::from_type(trailer[0])?, u64::from_le_bytes(*trailer) >> 8);
        Some(Mutation { sequence, key: key.to_vec(), action, value: value.to_vec() })
    };
    block.entries.iter().map(change).collect()
}

struct Block<'a> {
    /// Where it lies in the file.
    place: Range<usize>,
    /// Not empty.
    entries: Vec<(Vec<u8>, &'a [u8])>,
    /// RocksDB mixes a random number for each table into its checksums. This is that number, if the
    /// block is undamaged and where it belongs.
    salt: u32,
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
