//! Whether a transaction makes a full store fuller. That is judged by the rows and the space that it
//! really gives up: a truncation can move data into a row, and a snapshot can keep what it frees.

use bytes::Bytes;

use super::op::Op;
use super::operation::Operation;
use super::staged::Ready;
use crate::Result;
use crate::format::keys::{CUTS, Key};
use crate::ranges::total_len;
use crate::read::Lookup;
use crate::space::{COPIES_OF_A_ROW, Trend};

/// `below` is the collection without the transaction. `released` gives the bytes that the allocator
/// will get from it.
pub(super) fn trend(
    ready: &Ready<'_>,
    below: Lookup<'_>,
    released: impl FnOnce() -> u64,
) -> Result<Trend> {
    let Rows { added, markers, dropped } = Rows::measure(ready, below)?;
    let allocated = total_len(ready.allocated.extents());
    if allocated == 0 && ready.deferred_bytes == 0 && dropped >= 2 * added + markers {
        return Ok(Trend::Shrinks);
    }
    let taken = (allocated + COPIES_OF_A_ROW * added).saturating_sub(COPIES_OF_A_ROW * dropped);
    Ok(if taken == 0 || taken <= released() { Trend::Holds } else { Trend::Grows })
}

/// These are the way out of a full or damaged store, so they need no look-up that could fail.
pub(super) fn only_removes(ops: &[Op]) -> bool {
    use Operation::{Remove, RemoveCollection, Require, Touch};

    ops.iter().enumerate().all(|(index, op)| match &op.operation {
        // The way to remove an object that may be missing.
        Touch { name } => ops.get(index + 1).is_some_and(
            |next| matches!(&next.operation, Remove { name: removed } if removed == name),
        ),
        Remove { .. } | Require { .. } | RemoveCollection => true,
        other => other.is_modifier(),
    })
}

/// Bytes of keys and values.
#[derive(Default)]
struct Rows {
    added: u64,
    /// The keys that it writes in order to remove rows.
    markers: u64,
    /// Of the rows that it replaces or removes. A range is counted only as far as it matters.
    dropped: u64,
}

impl Rows {
    fn measure(ready: &Ready<'_>, below: Lookup<'_>) -> Result<Self> {
        let (changes, mut rows) = (ready.changes.rows(), Self::default());
        let size = |key: &Key, value: &Bytes| (key.bytes.len() + value.len()) as u64;
        // The record of a cut goes with the cut's last step.
        for key in changes.keys().filter(|key| key.prefix != CUTS) {
            match changes.get(key).flatten() {
                Some(value) => rows.added += size(key, &value),
                None => rows.markers += key.bytes.len() as u64,
            }
            rows.dropped += below.row(key)?.map_or(0, |old| size(key, &old));
        }
        for range in changes.removed_ranges() {
            rows.markers += (range.start.bytes.len() + range.end.bytes.len()) as u64;
            let mut old = below.scan(range.clone());
            while rows.dropped < 2 * rows.added + rows.markers
                && let Some((key, value)) = old.next().transpose()?
            {
                rows.dropped += size(&key, &value);
            }
        }
        Ok(rows)
    }
}
