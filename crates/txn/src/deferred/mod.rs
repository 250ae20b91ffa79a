//! The fourth stage: writes that overwrite live data.
//!
//! Such a write cannot go to the device before its commit, since a crash would leave neither the
//! old bytes nor the new. So it is committed as a row, written in place afterwards, and the row is
//! removed once the write is durable.

mod batch;
mod queue;
mod replay;
mod rows;

pub(crate) use self::queue::DeferredQueue;
pub(crate) use self::replay::replay;
pub(crate) use self::rows::{add_row, remove_row};
