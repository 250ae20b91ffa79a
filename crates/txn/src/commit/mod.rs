//! The third stage: transactions become durable, in groups that share one flush.
//!
//! The queue forms the groups, and a [`CommitLog`] makes them durable.

mod backlog;
mod claim;
mod cursor;
mod group;
mod journal;
mod kv_log;
mod log;
mod mode;
mod open;
mod queue;
mod recovered;

pub(crate) use self::claim::Claim;
pub use self::claim::LOG_PREFIX;
pub use self::group::Group;
pub use self::journal::{check_journal, salvage_journal};
pub use self::log::{CommitLog, Downstream, LogParts, Worker};
pub use self::mode::{CommitMode, LogFactory};
pub(crate) use self::open::{OpenLog, open};
pub(crate) use self::queue::{CommitQueue, Synced, Turn};
pub use self::recovered::Recovery;
