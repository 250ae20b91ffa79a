//! How much space a change can take, and which of a store's reserves it may use.

use bluestore::{Operation, Transaction, WriteRequest};

use crate::model::Use;
use crate::model::limits::{self, ALLOCATION_UNIT, encoded_size};

/// A store keeps a reserve for RocksDB of three times the rows that are new.
const PER_ROW_BYTE: u64 = 4;

/// An operation's own rows: an onode, a shard or an entry, and the object's version.
const ROWS_OF_AN_OPERATION: u64 = 256;

/// The blocks at either end of a range, which it may cover only in part.
const EDGES: u64 = 2 * ALLOCATION_UNIT;

/// A removal that costs less is never refused.
const SMALL_REMOVAL: u64 = 64 << 10;

/// The most space that a change can take, in the log and in the state.
pub(super) struct Cost {
    pub(super) bytes: u64,
    pub(super) purpose: Use,
}

impl Cost {
    /// It may use what is kept from data, so that a disk of a full cluster can still be opened.
    pub(super) fn of_incarnation(object: &[u8]) -> Self {
        // The name is in the entry and in the row.
        let rows = ROWS_OF_AN_OPERATION + 2 * object.len() as u64;
        Self { bytes: PER_ROW_BYTE * rows, purpose: Use::Cut }
    }

    /// `cloned` is what its clones copy of metadata.
    pub(super) fn of(change: &WriteRequest, cloned: u64) -> Self {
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
                    blocks += len.min(limits::MAX_CLONED_RANGES) + EDGES
                }
                Operation::Zero { .. } | Operation::Truncate { .. } => blocks += EDGES,
                _ => {}
            }
        }
        if matches!(change, WriteRequest::StartUpload { .. }) {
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
        Truncate { .. } | Zero { .. } | SetQuota { .. } | Thaw { .. } => Use::Cut,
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
