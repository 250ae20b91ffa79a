//! The write path: a caller's operations are staged, published to readers, and given to the engine.

mod company;
mod long;
mod op;
mod plan;
mod policy;
mod stage;
mod staged;
mod transaction;
mod writer;

pub(crate) use self::company::Company;
pub(crate) use self::op::{Change, Name, Op, Step, owned};
pub(crate) use self::policy::WritePolicy;
pub use self::transaction::Transaction;
pub(crate) use self::writer::Writer;
