//! Makes a busy leader's appends to one follower fewer, where no commit waits for them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, Fuse};
use futures_util::{Stream, StreamExt};
use openraft::raft::AppendEntriesRequest;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use crate::model::raft::{LogId, Types};

/// How long what is not urgent waits for more to travel with.
const DELAY: Duration = Duration::from_millis(10);

type Request = AppendEntriesRequest<Types>;

/// Held for the one follower of a group that may wait for more entries.
pub(super) type Rest = Arc<Mutex<()>>;

struct Batcher<S> {
    requests: Fuse<S>,
    rest: Rest,
    /// Whether the group had committed some of the last request without this follower.
    is_spare: bool,
    /// What the follower was last told is committed, and when.
    told: Option<(Option<LogId>, Instant)>,
}

/// The next request must be asked for only when the last has been answered.
pub(super) fn batch(
    requests: impl Stream<Item = Request> + Unpin,
    rest: Rest,
) -> impl Stream<Item = Request> {
    let batcher = Batcher { requests: requests.fuse(), rest, is_spare: false, told: None };
    stream::unfold(batcher, async |mut batcher| Some((batcher.next().await?, batcher)))
}

impl<S: Stream<Item = Request> + Unpin> Batcher<S> {
    async fn next(&mut self) -> Option<Request> {
        // If the others stop making a majority, it finds no entry committed, and rests no more.
        if self.is_spare
            && let Ok(_resting) = self.rest.try_lock()
        {
            sleep(DELAY).await;
        }
        let mut request = self.next_with_entries().await?;
        self.is_spare = request
            .entries
            .first()
            .is_some_and(|first| Some(first.log_id) <= request.leader_commit);
        // So the follower applies entries in batches. Heartbeats bring the news in any case.
        match self.told {
            Some((committed, when)) if when.elapsed() < DELAY => request.leader_commit = committed,
            _ => self.told = Some((request.leader_commit, Instant::now())),
        }
        Some(request)
    }

    /// openraft follows each commit with a request that has no entries. The next entries would wait
    /// behind that, so it is sent only if none come.
    async fn next_with_entries(&mut self) -> Option<Request> {
        let mut request = self.requests.next().await?;
        let deadline = Instant::now() + DELAY;
        while request.entries.is_empty()
            && let Ok(Some(later)) = timeout_at(deadline, self.requests.next()).await
        {
            request = later;
        }
        Some(request)
    }
}
