//! What passes from one replica to another that it refills.

use bluestore::{Bytes, Transaction, Version};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::ids::SnapshotId;
use super::raft::{LogId, SnapshotMeta};

/// What the receiver has.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Basis {
    // This is stored, so the order of the variants is fixed.
    /// Nothing that it keeps.
    Nothing,
    /// Objects that may be right in part, whatever their versions say.
    Unverified,
    /// Each object that has not changed since this entry. The others may be right in part.
    AsOf(LogId),
}

impl Basis {
    pub(crate) fn entry(self) -> Option<LogId> {
        match self {
            Self::AsOf(id) => Some(id),
            Self::Nothing | Self::Unverified => None,
        }
    }
}

/// They come in this order, with changes and comparisons mixed.
#[derive(Serialize, Deserialize)]
pub(crate) enum Part {
    Start {
        snapshot: SnapshotId,
        meta: SnapshotMeta,
        allocated: u64,
    },
    /// The next of all objects. Each has its version, if the receiver is taken to have it.
    Names {
        names: Vec<(Bytes, Option<Version>)>,
        is_last: bool,
    },
    Change(Transaction),
    Compare(Comparison),
    /// Makes the state whole.
    End(Transaction),
}

/// Blocks of an object that the receiver may have. It asks for those that it has not.
#[derive(Serialize, Deserialize)]
pub(crate) struct Comparison {
    pub(crate) object: Bytes,
    pub(crate) size: u64,
    pub(crate) version: u64,
    /// The object that has the receiver's old data, which may be the same.
    pub(crate) old: Bytes,
    /// Each block's offset, in order, and its hash if the sender can read it.
    pub(crate) blocks: Vec<(u64, Option<u64>)>,
}

impl Comparison {
    pub(crate) const MAX_BLOCKS: usize = 1024;

    /// The seed is new each time, so nobody can prepare two blocks with one hash.
    pub(crate) fn hash(snapshot: SnapshotId, block: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(snapshot.as_seed(), block)
    }
}
