//! When each follower last answered a heartbeat.
//!
//! Entries and copies take as long as the link and the disks need, so their calls have no deadline.
//! They are given up when the follower falls silent, since the log is not purged while they last.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::model::ReplicaId;

pub(super) struct Contacts {
    patience: Duration,
    last_heard: Mutex<HashMap<ReplicaId, Instant>>,
}

impl Contacts {
    pub(super) fn new(patience: Duration) -> Self {
        Self { patience, last_heard: Mutex::default() }
    }

    pub(super) fn note(&self, follower: ReplicaId) {
        self.last_heard.lock().insert(follower, Instant::now());
    }

    pub(super) fn is_silent(&self, follower: ReplicaId) -> bool {
        self.last_heard.lock().get(&follower).is_some_and(|then| then.elapsed() >= self.patience)
    }

    /// Ends once the follower has been silent for too long, which may be at once.
    pub(super) async fn silence_of(&self, follower: ReplicaId) {
        let last_heard = || *self.last_heard.lock().entry(follower).or_insert_with(Instant::now);
        while let deadline = last_heard() + self.patience
            && Instant::now() < deadline
        {
            sleep_until(deadline).await;
        }
    }
}
