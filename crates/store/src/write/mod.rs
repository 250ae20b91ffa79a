//! The write path: a caller's operations are staged, published to readers, and given to the engine.
//!
//! A write enters at `across`, which passes most straight on to `queue`. That turns to `long` for a
//! large object, and both use `writer` for each single transaction.

mod across;
mod company;
mod encoding;
mod long;
mod op;
mod operation;
mod plan;
mod policy;
mod queue;
mod recording;
mod room;
mod sequel;
mod sparse;
mod stage;
mod staged;
mod transaction;
mod trend;
mod writer;

pub(crate) use self::company::{Caller, Company};
pub(crate) use self::op::{Change, Name, Op, owned};
pub use self::operation::Operation;
pub(crate) use self::policy::WritePolicy;
pub use self::recording::Recording;
pub(crate) use self::recording::{Recorder, Turn};
pub(crate) use self::sequel::StartedCut;
pub use self::transaction::Transaction;
pub(crate) use self::writer::{Queued, Writer};
