use std::ops::Range;
use std::sync::Arc;

/// The result of this crate's calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An error of the caller's own.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The device failed.
    #[error(transparent)]
    Device(#[from] bluestore_blockdev::Error),
    /// The key-value store failed.
    #[error(transparent)]
    Kv(#[from] bluestore_kvstore::Error),
    /// An earlier failure stopped the engine. What it had acknowledged is safe, and opening it
    /// again recovers.
    #[error("the store stopped after a failure and must be mounted again: {0}")]
    Poisoned(Box<Error>),
    /// The engine was closed.
    #[error("the store is closed")]
    Closed,
    /// One of the engine's threads panicked.
    #[error("the {0} thread panicked")]
    WorkerPanicked(&'static str),
    /// The operating system would not give a thread or random bytes.
    #[error("cannot start: {0}")]
    Start(Arc<std::io::Error>),
    /// The caller's release function or commit log failed, or the caller
    /// [poisoned](crate::Engine::poison) the engine.
    #[error("{0}")]
    Caller(Arc<dyn std::error::Error + Send + Sync>),
    /// A transaction names bytes that it may not touch.
    #[error("bytes {0:?} are not whole sectors on the device and outside the journal")]
    BadExtent(Range<u64>),
    /// Two direct writes of one transaction overlap, so either could land last.
    #[error("two direct writes overlap at byte {offset}")]
    #[non_exhaustive]
    OverlappingWrites {
        /// The first byte of the device that both write.
        offset: u64,
    },
    /// A transaction's batch changes a table of the engine's own.
    #[error("the key prefix {0} belongs to the engine")]
    ReservedPrefix(bluestore_kvstore::Prefix),
    /// The options name a journal that cannot be used.
    #[error("a journal is 64 KiB to 1 GiB of whole 4 KiB blocks on the device, not bytes {0:?}")]
    BadJournal(Range<u64>),
    /// The options name a place for the journal's durable mark that cannot be used.
    #[error("the journal's mark is a 4 KiB block on the device and outside the ring, not byte {0}")]
    BadJournalMark(u64),
    /// The options do not name the journal that is in use.
    #[error("the journal at bytes {0:?} was not closed; open with that journal first")]
    JournalInUse(Range<u64>),
    /// A custom commit log was not closed, and the mode names another log.
    #[error(
        "the commit log {0:?} was not closed, and may hold transactions; open with that log first"
    )]
    LogInUse(String),
    /// A journal record that was once durable cannot be read. Opening would lose what it holds.
    #[error("journal record {record} at byte {offset} is damaged, and was acknowledged")]
    #[non_exhaustive]
    JournalDamaged {
        /// The record's sequence number.
        record: u64,
        /// Where on the device it starts.
        offset: u64,
    },
    /// One of the engine's own rows cannot be decoded.
    #[error("a row under the prefix {0} is damaged, or of a newer format")]
    RowDamaged(bluestore_kvstore::Prefix),
}

impl Error {
    /// An error of the caller's own, for a [`CommitLog`](crate::CommitLog) to return.
    pub fn other(error: impl Into<BoxError>) -> Self {
        Self::Caller(error.into().into())
    }

    pub(crate) fn start(error: impl Into<BoxError>) -> Self {
        Self::Start(Arc::new(std::io::Error::other(error)))
    }
}
