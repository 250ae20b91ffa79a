//! The sizes that a cluster refuses to exceed.
//!
//! Besides bounding messages, they keep a transaction clear of the store's own limit of 1 GiB. That
//! counts blocks rewritten and copied, so one replica could meet it where another does not.

use bluestore::{Operation, Transaction, WriteRequest};
use postcard::ser_flavors::Size;
use serde::Serialize;

use crate::error::{Error, ErrorKind, Result};

/// The most bytes that one transaction has, encoded, and that one read returns: 40 MiB.
pub const MAX_PAYLOAD: u64 = 40 << 20;

/// A payload, and a page or a batch of entries before it.
pub(crate) const MAX_MESSAGE: usize = 48 << 20;

/// What a page or a batch stops at.
pub(crate) const BATCH_BYTES: u64 = 4 << 20;

pub(crate) const MAX_OPERATIONS: u64 = 32_768;
pub(crate) const MAX_CLONED_RANGES: u64 = 256 << 20;
pub(crate) const MAX_CLONED_METADATA: u64 = 512 << 20;
pub(crate) const MAX_EXTENTS: usize = 65_536;

/// The only one that a node's store may have.
pub(crate) const ALLOCATION_UNIT: u64 = 4096;

pub(crate) fn encoded_size(value: &impl Serialize) -> u64 {
    postcard::serialize_with_flavor(value, Size::default()).map_or(u64::MAX, |size| size as u64)
}

pub(crate) fn at_most(limit: u64, actual: u64, what: &str) -> Result<()> {
    if actual <= limit {
        return Ok(());
    }
    let message = format_args!("{actual} {what} are over a cluster's limit of {limit}");
    Err(ErrorKind::TooLarge.because(message))
}

/// Checks what the change alone decides, before it gets into a log.
pub(crate) fn check(change: &WriteRequest) -> Result<()> {
    use WriteRequest::{AbandonUpload, Commit, FinishUpload, StartUpload, Upload};
    if !matches!(
        change,
        Commit { .. }
            | StartUpload { .. }
            | Upload { .. }
            | FinishUpload { .. }
            | AbandonUpload { .. }
    ) {
        return Err(Error::needs_one_store());
    }
    at_most(MAX_PAYLOAD, encoded_size(change), "bytes in one transaction")?;
    let Some(transaction) = change.transaction() else { return Ok(()) };
    let count = transaction.operations().len() as u64;
    at_most(MAX_OPERATIONS, count, "operations in one transaction")?;
    at_most(MAX_CLONED_RANGES, cloned_ranges(transaction), "bytes of ranges to clone")
}

pub(crate) fn cloned_ranges(transaction: &Transaction) -> u64 {
    let lengths = transaction.operations().map(|operation| match operation {
        Operation::CloneRange { len, .. } | Operation::CloneRangeFrom { len, .. } => len,
        _ => 0,
    });
    lengths.fold(0, u64::saturating_add)
}
