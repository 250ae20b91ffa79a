//! What each sequencer knows of its transactions, and who waits for them.

mod callbacks;
mod pins;
mod progress;
mod registry;

pub(crate) use self::callbacks::{CallbackQueue, Callbacks};
pub(crate) use self::progress::{Milestone, Wakeups};
pub(crate) use self::registry::{Sequencer, Sequencers};
