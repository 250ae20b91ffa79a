//! Turning a batch into RocksDB's kind.

use rocksdb::{DB, ReadOptions, WriteBatch};

use super::scan;
use crate::{Batch, Error, MergeRouter, Op, Prefix, Result};

/// RocksDB has 32-bit lengths, and its C API silently drops an operation that is too long.
const MAX_FIELD: usize = 1 << 30;

/// A range with no more keys than this is removed key by key. A range tombstone costs little to
/// write, but every read pays for each one until compaction drops it.
const SMALL_RANGE: usize = 256;

/// Listing reads the rows while other writers wait, so a small range is small in bytes too.
const SMALL_RANGE_BYTES: usize = 1 << 20;

/// How many dead keys the listing of a range may step over before the range counts as large.
const DEAD_KEYS: u64 = 1024;

/// A key in no table, written once by each run. It makes the small tables of short runs overlap,
/// so that compaction joins them. Tables that do not overlap are only moved down, and pile up.
const ANCHOR: &[u8] = b"\0";

/// Translates batches, one at a time. Each must be written before the next is translated.
#[derive(Default)]
pub(super) struct Translator {
    key: Vec<u8>,
    anchored: bool,
}

impl Translator {
    pub(super) fn translate(
        &mut self,
        batch: &Batch,
        db: &DB,
        router: &MergeRouter,
    ) -> Result<WriteBatch> {
        // Ranges are listed from `db`, which lacks the keys that this batch sets before them.
        // Folding moves the ranges to the front.
        let is_range = |op: &Op<'_>| matches!(op, Op::RemoveRange { .. });
        let has_late_range = batch.iter().skip_while(is_range).any(|op| is_range(&op));
        let folded = has_late_range.then(|| router.fold([batch])).transpose()?;
        let batch = folded.as_ref().unwrap_or(batch);

        let mut out = WriteBatch::with_capacity_bytes(batch.as_bytes().len() * 9 / 8 + 32);
        for op in batch {
            router.check_op(op)?;
            match op {
                Op::Set { prefix, key, value } => out.put(self.stored(prefix, key)?, fit(value)?),
                Op::Remove { prefix, key } => out.delete(self.stored(prefix, key)?),
                Op::Merge { prefix, key, operand } => {
                    out.merge(self.stored(prefix, key)?, fit(operand)?);
                }
                Op::RemoveRange { prefix, first, end } => {
                    let end = prefix.stored_key(fit(end)?);
                    remove_range(db, self.stored(prefix, first)?, &end, &mut out);
                }
            }
        }
        if !out.is_empty() && !std::mem::replace(&mut self.anchored, true) {
            out.put(ANCHOR, []);
        }
        Ok(out)
    }

    /// [`Prefix::stored_key`] without an allocation.
    fn stored(&mut self, prefix: Prefix, key: &[u8]) -> Result<&[u8]> {
        self.key.clear();
        self.key.extend_from_slice(&[prefix.byte(), 0]);
        self.key.extend_from_slice(fit(key)?);
        Ok(&self.key)
    }
}

fn fit(field: &[u8]) -> Result<&[u8]> {
    match field.len() {
        ..=MAX_FIELD => Ok(field),
        len => Err(Error::TooLarge { len, limit: MAX_FIELD }),
    }
}

fn remove_range(db: &DB, first: &[u8], end: &[u8], out: &mut WriteBatch) {
    match list_if_small(db, first, end) {
        Some(keys) => keys.iter().for_each(|key| out.delete(key)),
        None => out.delete_range(first, end),
    }
}

/// The stored keys in `first..end`, if they are few and can be read.
fn list_if_small(db: &DB, first: &[u8], end: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut options = ReadOptions::default();
    options.set_max_skippable_internal_keys(DEAD_KEYS);
    options.fill_cache(false);
    let mut cursor = scan::seek(db, options, first, end);
    let (mut keys, mut bytes) = (Vec::new(), 0);
    while let Some((key, value)) = cursor.item() {
        bytes += key.len() + value.len();
        if keys.len() == SMALL_RANGE || bytes > SMALL_RANGE_BYTES {
            return None;
        }
        keys.push(key.to_vec());
        cursor.next();
    }
    cursor.status().is_ok().then_some(keys)
}
