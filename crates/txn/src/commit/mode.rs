//! The choice of a commit log.

use std::ops::Range;
use std::sync::Arc;

use super::log::{CommitLog, LogParts};
use crate::error::Result;

/// Where a group of transactions is made durable.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CommitMode {
    /// In the key-value store's own log, as BlueStore does: flush the device, then sync the store.
    KvLog,
    /// In a ring on the device, with one flush for data and record together. The key-value store is
    /// synced only to make room in the ring, so it needs no log of its own.
    Journal {
        /// The bytes that hold the records.
        ring: Range<u64>,
        /// The address of a 4 KiB block that says how far the records are durable, so that damage
        /// to the last ones is noticed. It is best far from the ring.
        mark: u64,
    },
    /// In a [`CommitLog`] of your own. [`LogFactory::in_space`] makes this.
    #[non_exhaustive]
    Custom {
        /// Opens the log.
        factory: LogFactory,
        /// The bytes of the device that are the log's.
        space: Range<u64>,
    },
}

impl CommitMode {
    /// The bytes of the device that hold the log's records.
    pub fn space(&self) -> Range<u64> {
        match self {
            Self::KvLog => 0..0,
            Self::Journal { ring: space, .. } | Self::Custom { space, .. } => space.clone(),
        }
    }

    /// All bytes of the device that it takes for itself.
    pub(crate) fn extents(&self) -> Vec<Range<u64>> {
        let mark = match self {
            Self::Journal { mark, .. } => *mark..mark.saturating_add(4096),
            _ => 0..0,
        };
        [self.space(), mark].into_iter().filter(|extent| !extent.is_empty()).collect()
    }
}

type Open = dyn Fn(LogParts) -> Result<Arc<dyn CommitLog>> + Send + Sync;

/// Names a [`CommitLog`] of your own, and opens it. Factories are equal if their names are.
///
/// The engine stores the name while the log is open. After a crash it therefore refuses any other
/// log, which would lose what this one holds. After a clean close, any log can take over.
#[derive(Clone, derive_more::Debug)]
#[debug("LogFactory({name:?})")]
pub struct LogFactory {
    pub(super) name: &'static str,
    pub(super) open: Arc<Open>,
}

impl LogFactory {
    /// `open` replays what a crash has left, and need not sync that. It finds no
    /// [rows of its own](crate::LOG_PREFIX) at first, nor after a clean close.
    pub fn new<L: CommitLog + 'static>(
        name: &'static str,
        open: impl Fn(LogParts) -> Result<L> + Send + Sync + 'static,
    ) -> Self {
        Self { name, open: Arc::new(move |parts| Ok(Arc::new(open(parts)?))) }
    }

    /// The mode in which this log has `space`: whole sectors, and the same after a crash as before.
    pub fn in_space(&self, space: Range<u64>) -> CommitMode {
        CommitMode::Custom { factory: self.clone(), space }
    }
}

impl PartialEq for LogFactory {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for LogFactory {}
