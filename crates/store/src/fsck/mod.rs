//! Checking and repairing a store.
//!
//! The objects are the truth. The [`walk`] works out from them what everything else must be,
//! the [`audit`] compares everything else with that, and each difference comes with its [`fix`].

mod audit;
mod checker;
mod data;
mod fix;
mod inventory;
mod owners;
mod payers;
mod relocation;
mod renumber;
mod report;
mod walk;

pub(crate) use self::checker::Checker;
pub use self::report::{Depth, Finding, Problem, Report};
