//! One replica's state: what its log has come to, in one collection of the store.
//!
//! The state is a function of the log alone. So a change is *refused* only for what every replica
//! finds alike, such as a missing object. Any other failure is this replica's own, and it must not
//! go on without that entry.
//!
//! An object's version is the index of the entry that last changed it, so replicas agree on it.

mod applier;
mod copy;
mod current;
mod incarnations;
mod machine;
mod names;
mod refusal;
mod sessions;
mod summary;
mod translate;
mod view;
mod weigh;

pub(crate) use self::current::State;
pub(crate) use self::machine::{Machine, SnapshotData};
pub(crate) use self::refusal::ApplyError;
pub(crate) use self::view::Answer;
