//! Keeps a change that may not fit out of the log. Once an entry is there, a replica that cannot
//! take it must stop.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use bluestore::{Operation, Transaction, WriteRequest};

use super::replica::Replica;
use crate::blocking::blocking;
use crate::error::ErrorKind;
use crate::model::Use;
use crate::model::limits::{self, ALLOCATION_UNIT, encoded_size};
use crate::wire::CallError;

/// Space that is promised to a change, until this is dropped.
pub(super) struct Admitted<'a> {
    promised: &'a AtomicU64,
    bytes: u64,
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        self.promised.fetch_sub(self.bytes, SeqCst);
    }
}

impl Replica {
    pub(super) async fn admit(&self, change: &WriteRequest) -> Result<Admitted<'_>, CallError> {
        limits::check(change)?;
        self.promise(Cost::of(change, self.weigh_clones(change).await?))
    }

    /// It may use what is kept from data, so that a disk of a full cluster can still be opened.
    pub(super) fn admit_incarnation(&self, object: &[u8]) -> Result<Admitted<'_>, CallError> {
        // The name is in the entry and in the row.
        let rows = ROWS_OF_AN_OPERATION + 2 * object.len() as u64;
        self.promise(Cost { bytes: PER_ROW_BYTE * rows, purpose: Use::Cut })
    }

    fn promise(&self, Cost { bytes, purpose }: Cost) -> Result<Admitted<'_>, CallError> {
        let promised = self.node.promised.fetch_add(bytes, SeqCst);
        let admitted = Admitted { promised: &self.node.promised, bytes };
        let left = self.left_for(purpose)?.saturating_sub(promised);
        if bytes <= left {
            return Ok(admitted);
        }
        let why = format_args!(
            "the cluster is full: this may take {bytes} bytes, and {left} are left for it"
        );
        Err(ErrorKind::NoSpace.because(why).into())
    }

    async fn weigh_clones(&self, change: &WriteRequest) -> Result<u64, CallError> {
        let is_clone =
            |it| matches!(it, Operation::CloneObject { .. } | Operation::CloneObjectFrom { .. });
        if !change.transaction().is_some_and(|it| it.operations().any(is_clone)) {
            return Ok(0);
        }
        self.catch_up().await?;
        let (state, change) = (self.state.clone(), change.clone());
        Ok(blocking(move || state.weigh_clones(&change)).await)
    }

    /// What this store has left, and a majority of the group's too. A smaller or fuller one does not
    /// hold the others up, and stops when it is full.
    fn left_for(&self, purpose: Use) -> Result<u64, CallError> {
        let own = self.node.room()?;
        let of_voter = |id| self.followers.room_of(id).unwrap_or(own).left_for(purpose);
        let mut all: Vec<_> =
            self.metrics(|it| it.membership_config.voter_ids().map(of_voter).collect());
        all.sort_unstable();
        let of_majority = all.get(all.len().saturating_sub(1) / 2).copied();
        Ok(own.left_for(purpose).min(of_majority.unwrap_or(u64::MAX)))
    }
}

/// A store keeps a reserve for RocksDB of three times the rows that are new.
const PER_ROW_BYTE: u64 = 4;

/// An operation's own rows: an onode, a shard or an entry, and the object's version.
const ROWS_OF_AN_OPERATION: u64 = 256;

/// The blocks at either end of a range, which it may cover only in part.
const EDGES: u64 = 2 * ALLOCATION_UNIT;

/// A removal that costs less is never refused.
const SMALL_REMOVAL: u64 = 64 << 10;

/// The most space that a change can take, in the log and in the state.
struct Cost {
    bytes: u64,
    purpose: Use,
}

impl Cost {
    /// `cloned` is what its clones copy of metadata.
    fn of(change: &WriteRequest, cloned: u64) -> Self {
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
