//! Gathers what is left of a damaged store into parts that mount, all in memory.
//!
//! Nothing here checks data: reads verify their checksums as they always do. What they cannot
//! see is a row that is missing or old, so [`Doubts`] keeps track of where those may be.

mod damage;
mod doubts;
mod forgiving;
mod remains;
mod rows;

pub use self::damage::Damage;
pub(crate) use self::doubts::Doubts;
pub(crate) use self::remains::{Gathered, from_parts, from_path};
