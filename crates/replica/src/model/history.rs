//! Two summaries by which replicas compare their pasts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ids::LogIndex;
use super::raft::{LeaderId, LogId};

/// Replicas must agree on this.
const LEADERS_KEPT: usize = 1024;

/// Which entries a log has or had: for each of the latest leaders, the index of its last.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct History(BTreeMap<LeaderId, LogIndex>);

impl History {
    /// Adds an entry, and with it the earlier ones of its leader.
    pub(crate) fn add(&mut self, id: LogId) {
        let last = self.0.entry(id.leader_id).or_default();
        *last = id.index.max(*last);
        if self.0.len() > LEADERS_KEPT {
            self.0.pop_first();
        }
    }

    /// An entry that is too old to tell counts as contained.
    pub(crate) fn contains(&self, id: LogId) -> bool {
        self.0.get(&id.leader_id).is_some_and(|&last| id.index <= last)
            || self.0.first_key_value().is_some_and(|(&oldest, _)| id.leader_id < oldest)
    }
}

/// The running hash of the entries that a state has applied up to `index`, and of their outcomes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Digest {
    pub(crate) index: LogIndex,
    pub(crate) hash: u64,
}
