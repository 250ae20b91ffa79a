//! What can go wrong.

use std::fmt::Display;
use std::io;

use bluestore::{Operation, RemoteCause, Transaction};
use serde::{Deserialize, Serialize};

/// The result of this crate's calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, here or on a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The cause of an [`Error`]. A commit that fails has changed nothing, unless the cause is
/// [`OutcomeUnknown`](Self::OutcomeUnknown).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    // The order of the variants is stored. A new one goes last.
    /// The collection does not exist.
    NoSuchCollection,
    /// The collection exists already.
    CollectionExists,
    /// A collection that holds objects cannot be removed.
    CollectionNotEmpty,
    /// The object does not exist.
    NoSuchObject,
    /// The object exists already.
    ObjectExists,
    /// What the transaction requires does not hold.
    ConditionFailed,
    /// Something is over a limit of the store or of the cluster.
    TooLarge,
    /// The request makes no sense, or is one that a cluster does not take.
    Invalid,
    /// A replica's store is too full for more data.
    NoSpace,
    /// No replica has the data intact.
    Damaged,
    /// The nodes that were needed did not answer in time.
    Unavailable,
    /// The commit got no answer in time. It may have been applied, or may still be, at most once.
    OutcomeUnknown,
    /// The node or the store belongs to another cluster, or to none.
    WrongCluster,
    /// A setting, an address or a certificate cannot be used.
    BadConfig,
    /// The node has stopped, because its store is full or failing.
    Stopped,
    /// Only a single store can do that.
    Unsupported,
    /// The object is frozen.
    Frozen,
    /// The collection's quota has no room for it.
    OverQuota {
        /// The quota.
        quota: u64,
        /// What counts against it.
        used: u64,
        /// The most that the commit would add.
        wanted: u64,
    },
}

impl ErrorKind {
    pub(crate) fn because(self, message: impl Display) -> Error {
        Error { kind: self, message: message.to_string() }
    }
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn needs_one_store() -> Self {
        ErrorKind::Unsupported.because("this works on one store, not on a cluster")
    }

    /// As the error of a [`bluestore::Writable`], for a call that sent `transaction`.
    pub(crate) fn for_interface(self, transaction: Option<&Transaction>) -> bluestore::Error {
        use bluestore::ErrorKind as Kind;
        let Self { kind, message } = self;
        let kind = match kind {
            ErrorKind::NoSuchCollection => Kind::NoSuchCollection,
            ErrorKind::CollectionExists => Kind::CollectionExists,
            ErrorKind::CollectionNotEmpty => Kind::CollectionNotEmpty,
            ErrorKind::NoSuchObject => Kind::NoSuchObject,
            ErrorKind::ObjectExists => Kind::ObjectExists,
            ErrorKind::Frozen => Kind::Frozen,
            ErrorKind::OverQuota { quota, used, wanted } => Kind::OverQuota { quota, used, wanted },
            ErrorKind::ConditionFailed => failed_condition(&message, transaction),
            ErrorKind::Unsupported => Kind::Unsupported(message.clone()),
            ErrorKind::Unavailable => Kind::Unavailable(message.clone()),
            ErrorKind::OutcomeUnknown => Kind::OutcomeUnknown(message.clone()),
            ErrorKind::TooLarge => RemoteCause::TooLarge.because(&message),
            ErrorKind::Invalid => RemoteCause::Invalid.because(&message),
            ErrorKind::NoSpace => RemoteCause::NoSpace.because(&message),
            ErrorKind::Damaged => RemoteCause::Damage.because(&message),
            ErrorKind::WrongCluster | ErrorKind::BadConfig | ErrorKind::Stopped => {
                RemoteCause::Other.because(&message)
            }
        };
        bluestore::Error::from(kind).with_message(message)
    }
}

/// A group stores a refusal with its session, and only in words. So this is the first of the
/// transaction's conditions that has those words or, if they were cut short, the first of all.
fn failed_condition(message: &str, transaction: Option<&Transaction>) -> bluestore::ErrorKind {
    let operations = transaction.into_iter().flat_map(Transaction::operations);
    let conditions = operations.filter_map(|operation| match operation {
        Operation::Require { condition, .. } => Some(condition),
        _ => None,
    });
    let failed = conditions.min_by_key(|condition| !message.ends_with(&condition.to_string()));
    failed
        .map_or_else(|| RemoteCause::Other.because(message), bluestore::ErrorKind::ConditionFailed)
}

impl From<Error> for bluestore::Error {
    fn from(error: Error) -> Self {
        error.for_interface(None)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind {
            ErrorKind::NoSpace => io::ErrorKind::StorageFull,
            ErrorKind::NoSuchCollection | ErrorKind::NoSuchObject => io::ErrorKind::NotFound,
            ErrorKind::CollectionExists | ErrorKind::ObjectExists => io::ErrorKind::AlreadyExists,
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => io::ErrorKind::TimedOut,
            ErrorKind::Frozen => io::ErrorKind::PermissionDenied,
            ErrorKind::OverQuota { .. } => io::ErrorKind::QuotaExceeded,
            ErrorKind::Damaged => io::ErrorKind::InvalidData,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
