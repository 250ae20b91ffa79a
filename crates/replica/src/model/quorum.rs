//! What lets a client ask a leader and its followers at the same time.
//!
//! A leader's answer is current if no other had been elected when the read began. That is so if a
//! majority still follows it at any time after that, and it does not matter who asks them.

use serde::{Deserialize, Serialize};

use super::raft::{LeaderId, LogId, Members};

/// A time in which a group has one leader and one membership.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tenure {
    pub(crate) leader: LeaderId,
    /// The entry that set it.
    pub(crate) membership: Option<LogId>,
}

/// Followers who make a majority with their leader, for as long as the tenure lasts.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Quorum {
    pub(crate) tenure: Tenure,
    pub(crate) followers: Members,
}
