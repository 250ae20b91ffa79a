//! The state, as openraft drives it.
//!
//! The state is durable by itself, so a snapshot is no file. Building one only makes sure that the
//! state is durable, after which the log may be purged. Sending one has the receiver refill itself.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bluestore::ErrorKind;
use futures_util::{Stream, StreamExt, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EntryPayload, LogIdOptionExt, RaftSnapshotBuilder};

use super::current::State;
use super::refill::receive;
use crate::blocking::blocking;
use crate::group_peers::GroupPeers;
use crate::model::raft::{self, Entry, LogId, Membership, SnapshotMeta, Types};
use crate::model::{Basis, Command, LogIndex, Outcome, Place};
use crate::pacer::Pacer;
use crate::storage::{Log, is_damage};
use crate::wire::CallError;

/// The most entries that one turn of a thread applies.
const BATCH: usize = 256;

/// How often an entry that cannot be applied is tried again, until a refill passes over it.
const RETRY: Duration = Duration::from_millis(200);

pub(crate) enum SnapshotData {
    /// A replica's state where it is.
    Live(Arc<State>),
    /// This replica's own, which a refill has filled.
    Filled,
}

type Snapshot = SnapshotOf<Types, SnapshotData>;

pub(crate) struct Machine {
    state: Arc<State>,
    log: Log,
    peers: Arc<GroupPeers>,
}

impl Machine {
    pub(crate) fn new(state: Arc<State>, log: Log, peers: Arc<GroupPeers>) -> Self {
        Self { state, log, peers }
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce(&State) -> T + Send + 'static) -> T {
        let state = self.state.clone();
        blocking(move || work(&state)).await
    }

    /// It waits for as long as it takes, and fails only if the store does.
    pub(crate) async fn apply_one(&mut self, mut entry: Entry) -> io::Result<Outcome> {
        let id = entry.log_id;
        loop {
            if let EntryPayload::Membership(membership) = &entry.payload {
                self.peers.set_members(raft::members(&Membership::new(None, membership.clone())));
            }
            self.wait_for_refill().await?;
            let pass = move |state: &State| {
                let is_skipped = state.skip(id);
                state.make_whole(id.index + u64::from(is_skipped)).map(|_| is_skipped)
            };
            if self.run(pass).await? {
                return Ok(Outcome::AskAgain);
            }
            if raft::is_unreadable(&entry) {
                self.get_stuck(id, "a log entry is unreadable", false).await?;
                entry = self.log.reload(id).await?.unwrap_or(entry);
                continue;
            }
            // A refill also gets past damage to metadata, and past an entry that needs more room than
            // the state after it.
            match self.try_apply(entry.clone()).await {
                Ok(Some(outcome)) => return Ok(outcome),
                Ok(None) => {}
                Err(error) if is_damage(&error) => self.get_stuck(id, error, true).await?,
                Err(error) if matches!(error.kind(), ErrorKind::NoSpace { .. }) => {
                    self.get_stuck(id, error, false).await?
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    async fn wait_for_refill(&self) -> io::Result<()> {
        let mut status = self.state.status().subscribe();
        let status = status.wait_for(|it| !it.makes_entries_wait() || it.is_closed).await;
        match status.is_ok_and(|it| !it.makes_entries_wait()) {
            true => Ok(()),
            false => Err(io::Error::other("the replica has stopped during a refill")),
        }
    }

    /// Asks for a refill that passes over this entry.
    async fn get_stuck(&self, id: LogId, error: impl Display, distrusts: bool) -> io::Result<()> {
        if self.state.is_closed() {
            return Err(io::Error::other(error.to_string()));
        }
        self.state.status().send_modify(|status| {
            // A refill that has come in between has dealt with it.
            if status.is_whole() && status.stuck_at.replace(id).is_none() {
                tracing::warn!(%error, "group {} waits for a refill", self.state.record().group);
                status.is_distrusted |= distrusts;
            }
        });
        tokio::time::sleep(RETRY).await;
        Ok(())
    }

    async fn try_apply(&self, entry: Entry) -> bluestore::Result<Option<Outcome>> {
        if let EntryPayload::Normal(Command::Repair { object, offset }) = &entry.payload {
            self.repair(entry.log_id.index, Place { object: object.clone(), offset: *offset })
                .await?;
        }
        self.run(move |state| state.apply(&entry)).await
    }

    /// All replicas read the window at this same entry, so a peer's blocks are what ours should be.
    async fn repair(&self, index: LogIndex, place: Place) -> bluestore::Result<()> {
        let (object, mut found) = (place.object.clone(), BTreeMap::new());
        let Some(own) = self.run(move |state| state.start_repair(index, &place)).await? else {
            return Ok(());
        };
        let mut windows = pin!(self.peers.windows(index));
        while found.len() < own.bad.len()
            && let Some(theirs) = windows.next().await
        {
            found.extend(own.bad.iter().filter_map(|&block| Some((block, theirs.block(block)?))));
        }
        let first_lost = own.bad.iter().copied().find(|block| !found.contains_key(block));
        let (name, lost) = (bluestore::Escaped::new(&object), own.bad.len() - found.len());
        if !found.is_empty() {
            let (same, blocks) = (object.clone(), found.into_iter().collect());
            self.run(move |state| state.rewrite(&same, blocks)).await?;
            tracing::warn!(
                "repaired a block of {name} near byte {} from another replica",
                own.offset
            );
        }
        if let Some(block) = first_lost {
            tracing::warn!("no other replica could repair the block of {name} at byte {block}");
        }
        self.state.damage().note_repair(object, own.offset, lost);
        Ok(())
    }

    fn snapshot(&self, meta: SnapshotMeta) -> Snapshot {
        Snapshot { meta, snapshot: SnapshotData::Live(self.state.clone()) }
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, Membership)> {
        let SnapshotMeta { last_log_id, last_membership } = self.state.meta();
        self.peers.set_members(raft::members(&last_membership));
        Ok((last_log_id, last_membership))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut batches = entries.try_ready_chunks(BATCH);
        while let Some(batch) = batches.try_next().await.map_err(|failure| failure.1)? {
            let mut rest = VecDeque::from(batch);
            while !rest.is_empty() {
                rest = self.run(|state| apply_plain(state, rest)).await;
                let Some((entry, responder)) = rest.pop_front() else { break };
                let outcome = self.apply_one(entry).await?;
                responder.into_iter().for_each(|responder| responder.send(outcome.clone()));
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        Self::new(self.state.clone(), self.log.clone(), self.peers.clone())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        // At the start, openraft takes the log up to here for one that it may purge.
        let meta = self.run(State::make_durable).await?;
        Ok(meta.last_log_id.is_some().then(|| self.snapshot(meta)))
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: SnapshotData,
    ) -> io::Result<()> {
        if let SnapshotData::Live(other) = data {
            let parts =
                Arc::new(blocking(move || other.snapshot()).await?).into_parts(Basis::Nothing);
            let no_blocks = |_, _, _| async { Err(CallError::lost("nothing is compared")) };
            let (parts, unpaced) = (parts.map_err(CallError::lost), Pacer::new(None));
            receive(&self.state, Basis::Nothing, parts, no_blocks, &unpaced)
                .await
                .map_err(io::Error::other)?;
        }
        self.peers.set_members(raft::members(&meta.last_membership));
        let wanted = meta.last_log_id;
        match self.run(move |state| state.make_whole(wanted.next_index())).await? {
            true if self.state.summary().applied() == wanted => Ok(()),
            _ => Err(io::Error::other("the state is not the one that was to be installed")),
        }
    }
}

/// Applies the first entries, up to one that needs more than the store, and gives back the rest.
fn apply_plain(
    state: &State,
    mut entries: VecDeque<EntryResponder<Types>>,
) -> VecDeque<EntryResponder<Types>> {
    while let Some((entry, _)) = entries.front()
        && matches!(entry.payload, EntryPayload::Normal(Command::Change(..)))
        && let Ok(Some(outcome)) = state.apply(entry)
    {
        let responder = entries.pop_front().and_then(|(_, responder)| responder);
        responder.into_iter().for_each(|responder| responder.send(outcome.clone()));
    }
    entries
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        Ok(self.snapshot(self.run(State::make_durable).await?))
    }
}
