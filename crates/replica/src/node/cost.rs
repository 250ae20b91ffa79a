//! The most space that a change can take, in the log and in the state.

use bluestore::{Operation, Transaction};

use crate::model::limits::{ALLOCATION_UNIT, encoded_size};
use crate::model::{Change, Use};

/// A store keeps a reserve for RocksDB of three times the rows that are new.
const PER_ROW_BYTE: u64 = 4;

/// An operation's own rows: an onode, a shard or an entry, and the object's version.
const ROWS_OF_AN_OPERATION: u64 = 256;

/// The blocks at either end of a range, which it may cover only in part.
const EDGES: u64 = 2 * ALLOCATION_UNIT;

/// A removal that costs less is never refused.
const SMALL_REMOVAL: u64 = 64 << 10;

pub(super) struct Cost {
    pub(super) bytes: u64,
    pub(super) purpose: Use,
}

impl Cost {
    /// `cloned` is what its clones copy of metadata.
    pub(super) fn of(change: &Change, cloned: u64) -> Self {
        let operations = change.transaction().into_iter().flat_map(Transaction::operations);
        let (mut purpose, mut data, mut blocks, mut rows) = (Use::Removal, 0, 0, cloned);
        for operation in operations {
            purpose = purpose.min(purpose_of(&operation));
            rows += ROWS_OF_AN_OPERATION;
            match operation {
                Operation::Write { data: bytes, .. } => {
                    data += bytes.len() as u64;
                    blocks += bytes.len() as u64 + EDGES;
                }
                Operation::CloneRange { len, .. } | Operation::CloneRangeFrom { len, .. } => {
                    blocks += len + EDGES
                }
                Operation::Zero { .. } | Operation::Truncate { .. } => blocks += EDGES,
                _ => {}
            }
        }
        if matches!(change, Change::StartUpload { .. }) {
            purpose = Use::Data;
        }
        let entry = encoded_size(change);
        let bytes = entry + blocks + PER_ROW_BYTE * (rows + entry - data);
        let is_free = purpose == Use::Removal && bytes < SMALL_REMOVAL;
        Self { bytes: if is_free { 0 } else { bytes }, purpose }
    }
}

fn purpose_of(operation: &Operation) -> Use {
    use Operation::*;
    match operation {
        Truncate { .. } | Zero { .. } => Use::Cut,
        Remove { .. }
        | AttrRemove { .. }
        | AttrClear { .. }
        | OmapRemove { .. }
        | OmapRemoveRange { .. }
        | OmapClear { .. }
        | Require { .. }
        | RemoveCollection => Use::Removal,
        _ => Use::Data,
    }
}
