//! The third stage: transactions become durable, in groups that share one flush.
//!
//! The queue forms the groups, and a [`CommitLog`] makes them durable in one of two ways.

mod backlog;
mod cursor;
mod group;
mod journal;
mod kv_log;
mod log;
mod queue;

pub(crate) use self::group::Group;
pub(crate) use self::journal::{Journal, Unconfirmed, ensure_closed};
pub use self::journal::{Recovery, check_journal, salvage_journal};
pub(crate) use self::kv_log::KvLog;
pub(crate) use self::log::CommitLog;
pub(crate) use self::queue::{CommitQueue, Synced, Turn};
