//! What is wrong with a store, and what it remembers in order to say so. Nothing here does I/O.

mod history;
mod judge;
mod report;

pub(crate) use self::history::{History, PerIncident, Timestamp};
pub(crate) use self::judge::{Facts, judge};
pub use self::report::{Concern, ConcernKind, Health, Severity};
