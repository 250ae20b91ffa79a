//! Journal commit: a group's data and its record go down together, and one flush follows.
//!
//! The device may keep the record and lose the data. So a record lists its direct writes with
//! their checksums, and replay checks them, unless a later record *confirms* it by saying that
//! it was durable when the later one was written. So does the durable mark, outside the ring.

mod head;
mod log;
mod mark;
mod record;
mod recovery;
mod ring;
mod unconfirmed;

pub(crate) use self::log::Journal;
pub(crate) use self::recovery::ensure_closed;
pub use self::recovery::{check_journal, salvage_journal};
