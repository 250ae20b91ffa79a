//! A replica's background task: it stops the node after a failure, keeps the log short, removes
//! uploads that nobody goes on with, gives up the lead if another would do better, recovers after a
//! start, has the group start its running hash, and refills, repairs and scrubs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bluestore::{Bytes, Version};
use futures_util::future::join;
use openraft::errors::Fatal;
use tokio::time::sleep;

use super::replica::Replica;
use crate::blocking::blocking;
use crate::model::raft::Types;
use crate::model::{Command, Room, Shape, Use};

const INTERVAL: Duration = Duration::from_millis(50);

const LOGS_SHARE: u64 = 32;
const LARGEST_DEFAULT_LOG: u64 = 64 << 20;

pub(super) async fn run(replica: Arc<Replica>, shape: Shape) {
    tokio::select! {
        failure = replica.tend_log(shape) => {
            replica.node.halt.fail(format_args!("group {}: {failure}", replica.target.group));
        }
        () = replica.expire_uploads() => {}
        () = replica.make_way() => {}
        () = replica.keep_state_whole() => {}
        () = replica.ask_for_repairs() => {}
        () = replica.keep_room_for_refill() => {}
        () = replica.repair_log() => {}
        () = replica.scrub() => {}
        _ = join(replica.recover(), replica.start_hash()) => {}
    }
}

impl Replica {
    /// Ends with the reason, if Raft or the store fails.
    async fn tend_log(&self, shape: Shape) -> String {
        loop {
            sleep(INTERVAL).await;
            let purged = match Room::of(self.node.directory.store()) {
                Ok(room) => self.purge(room, shape).await,
                Err(error) => return error.to_string(),
            };
            if let Err(fatal) = self.metrics(|it| it.running_state.clone()).and(purged) {
                return cause_of(&fatal);
            }
        }
    }

    async fn purge(&self, room: Room, shape: Shape) -> Result<(), Fatal<Types>> {
        let share = room.total / LOGS_SHARE / u64::from(shape.groups);
        let keep = self.node.config.log_size.unwrap_or(share.min(LARGEST_DEFAULT_LOG));
        let keep = if self.has_voter_without_room() { 0 } else { keep };
        let is_pinned = self.followers.is_any_being_filled() && room.left_for(Use::LongLog) > 0;
        let surplus = self.log.surplus(keep).filter(|_| !is_pinned);
        // A follower that needs such an entry is then refilled.
        let applied = self.state.summary().applied();
        let useless = self.log.last_unreadable().filter(|&id| Some(id) <= applied);
        let Some(last) = surplus.max(useless.map(|id| id.index)) else { return Ok(()) };
        // openraft purges no further than the state is known to be durable.
        if self.metrics(|it| it.snapshot.is_none_or(|id| id.index < last)) {
            self.raft.trigger().snapshot().await?;
            let is_built =
                |it: &openraft::RaftMetrics<Types>| it.snapshot.is_some_and(|id| id.index >= last);
            drop(self.raft.wait(Some(INTERVAL)).metrics(is_built, "durable state").await);
        }
        self.raft.trigger().purge_log(last).await
    }

    /// A peer that has the entry may be back.
    async fn repair_log(&self) {
        loop {
            sleep(self.node.config.lease()).await;
            if let Some(id) = self.eligibility.unreadable_ahead() {
                // A failure of the store shows elsewhere.
                drop(self.log.reload(id).await);
            }
        }
    }

    async fn start_hash(&self) {
        while self.eligibility.digest().is_none() {
            if self.raft.is_leader() {
                drop(self.propose(Command::StartHash).await);
            }
            sleep(self.node.config.heartbeat).await;
        }
    }

    /// A leader that needs a refill, or whose disk hangs, would hold up its group.
    async fn make_way(&self) {
        loop {
            sleep(self.node.config.lease()).await;
            if (self.state.is_withheld() || self.node.watchdog.is_hung()) && self.leads() {
                let able = |id: &_| *id != self.target.replica && self.has_heard_from(*id);
                if let Some(other) = fastrand::choice(
                    self.roll().voters.into_iter().filter(able).collect::<Vec<_>>(),
                ) {
                    drop(self.raft.trigger().transfer_leader(other).await);
                }
            }
        }
    }

    async fn expire_uploads(&self) {
        let timeout = self.node.config.upload_timeout;
        // Each upload with its version, and when that was first seen.
        let mut seen: HashMap<(Bytes, Version), Instant> = HashMap::new();
        loop {
            sleep(INTERVAL.max(timeout / 16)).await;
            let state = self.state.clone();
            // A failure of the store shows elsewhere.
            let uploads = blocking(move || state.uploads()).await.unwrap_or_default();
            let since = |upload| seen.remove_entry(&upload).unwrap_or((upload, Instant::now()));
            seen = uploads.into_iter().map(since).collect();
            for ((object, _), _) in seen.iter().filter(|(_, since)| since.elapsed() >= timeout) {
                drop(self.propose(Command::Expire { object: object.clone() }).await);
            }
        }
    }
}

/// Without openraft's "when Write Logs: " or "when Write Apply(LogId { .. }): " before it.
fn cause_of(fatal: &Fatal<Types>) -> String {
    let text = fatal.to_string();
    let end =
        if text.split(':').next().is_some_and(|start| start.contains('(')) { "): " } else { ": " };
    text.split_once(end).map_or(text.as_str(), |(_, cause)| cause).to_owned()
}
