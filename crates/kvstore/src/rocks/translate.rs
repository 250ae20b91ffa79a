//! Makes RocksDB's batches: one for each of ours, and one of range tombstones at a close.

use rocksdb::{DB, ErrorKind, ReadOptions, WriteBatch};

use super::cursor::{self, Cursor, NO_LIMIT, Reader};
use super::empty::{EmptyRanges, KeyRange, Tracker};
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
    /// RocksDB's batch, and the ranges that it has range tombstones for.
    pub(super) fn translate(
        &mut self,
        batch: &Batch,
        db: &DB,
        tracker: &Tracker,
        router: &MergeRouter,
    ) -> Result<(WriteBatch, Vec<KeyRange>)> {
        // Ranges are listed from `db`, which lacks the keys that this batch sets before them.
        // Folding moves the ranges to the front.
        let is_range = |op: &Op<'_>| matches!(op, Op::RemoveRange { .. });
        let has_late_range = batch.iter().skip_while(is_range).any(|op| is_range(&op));
        let folded = has_late_range.then(|| router.fold([batch])).transpose()?;
        let batch = folded.as_ref().unwrap_or(batch);

        let mut out = WriteBatch::with_capacity_bytes(batch.as_bytes().len() * 9 / 8 + 32);
        let mut tombstoned = Vec::new();
        for op in batch {
            router.check_op(op)?;
            match op {
                Op::Set { prefix, key, value } => out.put(self.stored(prefix, key)?, fit(value)?),
                Op::Remove { prefix, key } => out.delete(self.stored(prefix, key)?),
                Op::Merge { prefix, key, operand } => {
                    out.merge(self.stored(prefix, key)?, fit(operand)?);
                }
                Op::RemoveRange { prefix, first, end } => {
                    let range = prefix.stored_key(fit(first)?)..prefix.stored_key(fit(end)?);
                    if let Some(keys) = list_if_small(db, tracker, range.clone()) {
                        keys.iter().for_each(|key| out.delete(key));
                    } else {
                        out.delete_range(&range.start, &range.end);
                        tombstoned.push(range);
                    }
                }
            }
        }
        if !out.is_empty() && !std::mem::replace(&mut self.anchored, true) {
            out.put(ANCHOR, []);
        }
        Ok((out, tombstoned))
    }

    fn stored(&mut self, prefix: Prefix, key: &[u8]) -> Result<&[u8]> {
        Ok(prefix.stored_key_in(&mut self.key, fit(key)?))
    }
}

fn fit(field: &[u8]) -> Result<&[u8]> {
    match field.len() {
        ..=MAX_FIELD => Ok(field),
        len => Err(Error::TooLarge { len, limit: MAX_FIELD }),
    }
}

/// The stored keys in `range`, if they are few and can be read.
fn list_if_small(db: &DB, tracker: &Tracker, range: KeyRange) -> Option<Vec<Vec<u8>>> {
    let mut cursor = Cursor::new(db, tracker, range, Reader::Writer { dead_keys: DEAD_KEYS });
    let (mut keys, mut bytes) = (Vec::new(), 0);
    while let Some((key, value)) = cursor.next().ok()? {
        bytes += key.len() + value.len();
        if keys.len() == SMALL_RANGE || bytes > SMALL_RANGE_BYTES {
            return None;
        }
        keys.push(key.to_vec());
    }
    Some(keys)
}

/// A shorter run costs less to find again than its range tombstone would cost other reads.
const LONG_RUN: u64 = 1024;

/// At most this many ranges are looked at, which bounds how many range tombstones a table gets.
const MAX_RANGES: usize = 1024;

/// Passes what this run has learnt about empty ranges on to the next.
///
/// An iterator jumps over all older tables under a range tombstone, and a flush drops what lies
/// under one in the memtable. So a close writes one over each long run of dead keys.
///
/// Gives a batch that changes no row, if it is worth writing. There must be no other writer.
pub(super) fn range_tombstones(db: &DB, ranges: &EmptyRanges) -> Option<WriteBatch> {
    let mut batch = WriteBatch::default();
    for range in ranges.best_first().into_iter().take(MAX_RANGES) {
        let has_row = |dead_keys| {
            let (first, end) = (&range.start, &range.end);
            let iterator = cursor::seek(db, ReadOptions::default(), first, end, dead_keys);
            iterator.status().map(|()| iterator.valid())
        };
        let is_long = has_row(LONG_RUN).is_err_and(|error| error.kind() == ErrorKind::Incomplete);
        // A mistake here would destroy rows, so the database has the last word.
        if is_long && has_row(NO_LIMIT) == Ok(false) {
            batch.delete_range(&range.start, &range.end);
        }
    }
    if batch.is_empty() {
        return None;
    }
    batch.put(ANCHOR, []);
    Some(batch)
}
