//! Keeps a change out of the log unless its replicas have room for it.
//!
//! A follower tells its room with each answer. Other leaders are promising the same room meanwhile,
//! so one that is about to use a noticeable part of it first has the follower reserve that.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bluestore::Operation;
use futures_util::StreamExt;
use futures_util::future::join_all;
use openraft::raft::AppendEntriesRequest;
use openraft::{EntryPayload, RaftMetrics};
use tokio::time::{sleep, timeout};

use super::context::Context;
use super::cost::Cost;
use super::replica::{Lack, Replica};
use crate::blocking::blocking;
use crate::error::{Error, ErrorKind};
use crate::model::limits;
use crate::model::raft::{Entry, Types};
use crate::model::{Change, Command, LogIndex, ReplicaId, Room, Use};
use crate::wire::CallError;
use crate::wire::calls::{Reserve, Target};

/// So many leaders can fill a follower's room at once without asking it.
const UNRESERVED_SHARE: u64 = 64;

/// A lack of room that has not been met again for this long is over.
const LACK_LASTS: Duration = Duration::from_secs(60);

/// Space in this node's store that is promised to a change, until this is dropped.
pub(super) struct Promised {
    node: Arc<Context>,
    bytes: u64,
}

impl Drop for Promised {
    fn drop(&mut self) {
        self.node.promised.fetch_sub(self.bytes, SeqCst);
    }
}

/// That, and the calls that hold space on other nodes.
pub(super) type Admitted = (Promised, Vec<(ReplicaId, Box<dyn Any + Send>)>);

fn full(bytes: u64, left: u64) -> Error {
    let why = format_args!(
        "the cluster is full: this may take {bytes} bytes, and {left} are left for it"
    );
    ErrorKind::NoSpace.because(why)
}

/// The leader's side.
impl Replica {
    pub(super) async fn admit(&self, change: &Change) -> Result<Admitted, CallError> {
        limits::check(&change.request)?;
        self.promise_all(Cost::of(&change.request, self.weigh_clones(change).await?)).await
    }

    pub(super) async fn admit_incarnation(&self, object: &[u8]) -> Result<Admitted, CallError> {
        self.promise_all(Cost::of_incarnation(object)).await
    }

    /// Data needs room on each voter that answers. What frees space needs it only on a majority.
    async fn promise_all(&self, Cost { bytes, purpose }: Cost) -> Result<Admitted, CallError> {
        let own = self.reserve(bytes, purpose)?;
        let under_way = self.node.promised.load(SeqCst);
        let voters: Vec<_> = self.metrics(|it| it.membership_config.voter_ids().collect());
        let is_tight = |&&id: &&ReplicaId| {
            let left = self.followers.room_of(id).map_or(0, |room| room.left_for(purpose));
            bytes > 0 && id != self.target.replica && under_way > left / UNRESERVED_SHARE
        };
        let ask = async |&replica: &ReplicaId| {
            let address =
                self.roll().members.remove(&replica).filter(|_| self.has_heard_from(replica))?;
            let call = Reserve { to: Target { replica, ..self.target }, bytes, purpose };
            let answer = async {
                let mut held = Box::pin(self.node.peers.stream(&address, &call).await.ok()?);
                match held.next().await? {
                    Ok(()) => Some(Ok((replica, Box::new(held) as Box<dyn Any + Send>))),
                    Err(CallError::Refused(error)) if error.kind() == ErrorKind::NoSpace => {
                        Some(Err(error))
                    }
                    Err(_) => None,
                }
            };
            timeout(self.node.config.lease(), answer).await.ok()?
        };
        let (mut held, mut refusals) = (Vec::new(), Vec::new());
        for answer in join_all(voters.iter().filter(is_tight).map(ask)).await.into_iter().flatten()
        {
            answer.map(|it| held.push(it)).unwrap_or_else(|refusal| refusals.push(refusal));
        }
        let may_refuse = if purpose == Use::Data { 0 } else { voters.len().saturating_sub(1) / 2 };
        refusals.into_iter().nth(may_refuse).map_or(Ok((own, held)), |refusal| Err(refusal.into()))
    }

    /// A majority has this entry. A follower that is behind keeps its room until it has it too.
    pub(super) fn release_as_stored(&self, (_, held): Admitted, index: LogIndex) {
        for (follower, room) in held {
            let wait = self.raft.wait(Some(self.node.config.patience()));
            let is_over = move |metrics: &RaftMetrics<Types>| {
                let matched = metrics.replication.as_ref().and_then(|all| all.get(&follower));
                matched.is_none_or(|it| it.is_some_and(|id| id.index >= index))
            };
            tokio::spawn(async move { drop((wait.metrics(is_over, "the entry").await, room)) });
        }
    }

    async fn weigh_clones(&self, change: &Change) -> Result<u64, CallError> {
        let is_clone =
            |it| matches!(it, Operation::CloneObject { .. } | Operation::CloneObjectFrom { .. });
        if !change.operations().any(is_clone) {
            return Ok(0);
        }
        self.catch_up().await?;
        let (state, change) = (self.state.clone(), change.clone());
        Ok(blocking(move || state.weigh_clones(&change)).await)
    }

    /// Such a voter gets on only by a refill, which passes over the entries that do not fit.
    pub(super) fn has_voter_without_room(&self) -> bool {
        let lacks = |id| self.followers.room_of(id).is_some_and(|room| room.free == 0);
        self.metrics(|it| it.state.is_leader() && it.membership_config.voter_ids().any(lacks))
    }
}

/// Any replica's side.
impl Replica {
    pub(super) fn reserve(&self, bytes: u64, purpose: Use) -> Result<Promised, CallError> {
        let room = self.node.room()?;
        let left =
            if self.lacks_room() && purpose == Use::Data { 0 } else { room.left_for(purpose) };
        let add =
            |promised: u64| promised.checked_add(bytes).filter(|&sum| bytes == 0 || sum <= left);
        match self.node.promised.fetch_update(SeqCst, SeqCst, add) {
            Ok(_) => Ok(Promised { node: self.node.clone(), bytes }),
            Err(promised) => Err(full(bytes, left.saturating_sub(promised)).into()),
        }
    }

    /// Keeps new data from the room that a torn state has yet to get. Its own log would take that,
    /// since no entry can be purged before the refill ends. It never ends.
    pub(super) async fn keep_room_for_refill(&self) {
        let mut _kept = None;
        loop {
            let bytes = self.state.yet_to_refill(self.log.payload_bytes());
            self.node.promised.fetch_add(bytes, SeqCst);
            _kept = Some(Promised { node: self.node.clone(), bytes });
            sleep(self.node.config.heartbeat).await;
        }
    }

    /// Turns down entries that would fill the store. Otherwise it gives the room to tell the leader.
    pub(super) fn admit_entries(
        &self,
        request: &AppendEntriesRequest<Types>,
    ) -> Result<Room, CallError> {
        let AppendEntriesRequest { entries, leader_commit, .. } = request;
        let room = self.node.room()?;
        let cost = |entry: &Entry| match &entry.payload {
            EntryPayload::Normal(Command::Change(_, change)) => Some(Cost::of(&change.request, 0))
                .filter(|it| it.purpose != Use::Removal)
                .map(|it| it.bytes),
            _ => None,
        };
        let committed = entries.partition_point(|it| Some(it.log_id) <= *leader_commit);
        let [old, new] = [&entries[..committed], &entries[committed..]]
            .map(|some| some.iter().filter_map(cost).fold(0, u64::saturating_add));
        // A refill can pass over those that are committed. The group may need this replica for the others.
        if old > room.left_for(Use::Entry) || old.saturating_add(new) > room.left_for(Use::Removal)
        {
            self.note_lack_of_room(None);
            return Err(CallError::lost("it has no room for the entries"));
        }
        if !entries.is_empty() {
            self.lacked_room
                .lock()
                .take_if(|it| it.next_refill.is_none() || !self.state.is_withheld());
        }
        let free = room.free.saturating_sub(self.node.promised.load(SeqCst)).max(1);
        Ok(Room { free: if self.lacks_room() { 0 } else { free }, ..room })
    }

    pub(super) fn note_lack_of_room(&self, next_refill: Option<Instant>) {
        if !self.lacks_room() {
            tracing::warn!(
                "group {} cannot keep up here: the store has no room",
                self.target.group
            );
        }
        let mut lack = self.lacked_room.lock();
        let next_refill = next_refill.max(lack.and_then(|it| it.next_refill));
        *lack = Some(Lack { when: Instant::now(), next_refill });
    }

    pub(super) fn lacks_room(&self) -> bool {
        self.lacked_room.lock().is_some_and(|it| it.when.elapsed() < LACK_LASTS)
    }
}
