//! When abandoned uploads are looked for: before a write, which may need their space.

use std::sync::Arc;
use std::time::{Duration, Instant};

use object_store::Error;
use parking_lot::Mutex;

use crate::parts::remove_abandoned;
use crate::place::Place;

const LONGEST_INTERVAL: Duration = Duration::from_mins(10);

/// Clones take turns.
#[derive(Clone, Debug)]
pub(crate) struct Sweeper {
    timeout: Duration,
    last: Arc<Mutex<Option<Instant>>>,
}

impl Sweeper {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self { timeout, last: Arc::default() }
    }

    /// A failure is not the writer's, and the next sweep tries again.
    pub(crate) async fn sweep_if_due(&self, place: &Place) {
        if !self.take_turn() {
            return;
        }
        let timeout = self.timeout;
        match place
            .run(move |store, collection| remove_abandoned(&**store, collection, timeout))
            .await
        {
            Ok(()) | Err(Error::PermissionDenied { .. }) => {}
            Err(error) => tracing::warn!(%error, "abandoned uploads keep their space for now"),
        }
    }

    fn take_turn(&self) -> bool {
        let mut last = self.last.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= self.timeout.min(LONGEST_INTERVAL));
        is_due.then(|| *last = Some(Instant::now())).is_some()
    }
}
