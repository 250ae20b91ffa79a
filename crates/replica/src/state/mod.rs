//! One replica's state: what its log has come to, in one collection of the store.
//!
//! The state is a function of the log alone. So a change is *refused* only for what every replica
//! finds alike, such as a missing object. Any other failure is this replica's own, and it must not
//! go on without that entry.
//!
//! An object's version is the index of the entry that last changed it, so replicas agree on it.

mod applier;
mod blocks;
mod current;
mod damage;
mod incarnations;
mod integrity;
mod machine;
mod names;
mod pack;
mod preview;
mod rebuild;
mod refill;
mod refusal;
mod scrub;
mod sessions;
mod settings;
mod snapshot;
mod summary;
mod translate;
mod upgrade;
mod usage;
mod view;
mod weigh;

pub(crate) use self::blocks::may_need_old_data;
pub(crate) use self::current::State;
pub(crate) use self::machine::{Machine, SnapshotData};
pub(crate) use self::refill::{RefillError, refill};
pub(crate) use self::refusal::ApplyError;
pub(crate) use self::snapshot::StateSnapshot;
pub(crate) use self::usage::{Measure, Relatives};
pub(crate) use self::view::Answer;
