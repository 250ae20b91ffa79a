//! The write path: a caller's operations are staged, published to readers, and given to the engine.
//!
//! A write enters at [`queue`], and goes to its collection's [`Writer`]. That turns to `across` if
//! it names other collections and to `long` for a large object, and all use `publish` for each
//! single transaction.

mod across;
mod encoding;
mod evacuate;
mod job;
mod long;
mod op;
mod operation;
mod plan;
mod policy;
mod publish;
mod queue;
mod recording;
mod rewrite;
mod room;
mod sharing;
mod split;
mod stage;
mod staged;
mod step;
mod transaction;
mod trend;
mod uploads;
mod writer;

pub(crate) use self::job::{Found, Rewrite, Unshared};
pub(crate) use self::op::{Op, Place};
pub use self::operation::Operation;
pub(crate) use self::policy::WritePolicy;
pub(crate) use self::queue::queue;
pub use self::recording::Recording;
pub(crate) use self::recording::{Recorder, Turn};
pub(crate) use self::rewrite::Rewritten;
pub(crate) use self::split::Afterwards;
pub(crate) use self::step::Step;
pub use self::transaction::Transaction;
pub(crate) use self::transaction::owned;
pub use self::uploads::{FinishedUpload, UploadId};
pub(crate) use self::uploads::{Hidden, Quota, Uploads};
pub(crate) use self::writer::{Queued, Writer};
