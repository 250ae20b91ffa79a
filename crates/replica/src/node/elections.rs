//! When a replica holds back from an election that openraft would go ahead with.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::model::raft::LeaderId;
use crate::wire::CallError;

const SHORTEST_BACKOFF_IN_HEARTBEATS: u32 = 5;
const LONGEST_BACKOFF_IN_HEARTBEATS: u32 = 80;

pub(super) struct Elections {
    heartbeat: Duration,
    backoff: Mutex<Option<Backoff>>,
}

/// The wait for an election to bring a leader.
#[derive(Clone, Copy)]
struct Backoff {
    vote: Option<LeaderId>,
    last_leader: Option<LeaderId>,
    since: Instant,
    heartbeats: u32,
}

impl Elections {
    pub(super) fn new(heartbeat: Duration) -> Self {
        Self { heartbeat, backoff: None.into() }
    }

    /// An election takes several flushes and round trips in a row. If that is longer than the
    /// election timeout, each would be cut short by the next. So one that has brought no leader yet
    /// gets more time, twice as much as the last. `last_leader` made the last applied entry.
    pub(super) fn require_may_campaign(
        &self,
        vote: Option<LeaderId>,
        last_leader: Option<LeaderId>,
    ) -> Result<(), CallError> {
        if vote == last_leader {
            return Ok(());
        }
        let mut current = self.backoff.lock();
        let start = |heartbeats| Backoff { vote, last_leader, since: Instant::now(), heartbeats };
        let backoff = match *current {
            Some(same) if same.vote == vote => same,
            Some(failed) if failed.last_leader == last_leader => {
                start(LONGEST_BACKOFF_IN_HEARTBEATS.min(2 * failed.heartbeats))
            }
            _ => start(SHORTEST_BACKOFF_IN_HEARTBEATS),
        };
        *current = Some(backoff);
        let is_over = backoff.since.elapsed() >= backoff.heartbeats * self.heartbeat;
        is_over.then_some(()).ok_or_else(|| CallError::lost("an election is under way"))
    }
}
