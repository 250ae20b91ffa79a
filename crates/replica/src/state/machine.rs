//! The state, as openraft drives it.
//!
//! The state is durable by itself, so a snapshot is no file. Building one only makes sure that the
//! state is durable, after which the log may be purged. Sending one copies the state as it is then.

use std::io;
use std::sync::Arc;

use bluestore::Bytes;
use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EntryPayload, RaftSnapshotBuilder};

use super::copy::ReceivedState;
use super::current::State;
use crate::blocking::blocking;
use crate::group_peers::GroupPeers;
use crate::model::raft::{self, Entry, LeaderId, LogId, Membership, SnapshotMeta, Types};
use crate::model::{Command, LogIndex, Outcome};
use crate::storage::is_damage;
use crate::wire::CallError;

pub(crate) enum SnapshotData {
    /// A replica's state where it is.
    Live(Arc<State>),
    Arrived(ReceivedState),
}

type Snapshot = SnapshotOf<Types, SnapshotData>;

pub(crate) struct Machine {
    state: Arc<State>,
    peers: Arc<GroupPeers>,
    /// A peer's state, which takes the place of a damaged one when the log has come as far.
    replacement: Option<ReceivedState>,
}

impl Machine {
    pub(crate) fn new(state: Arc<State>, peers: Arc<GroupPeers>) -> Self {
        Self { state, peers, replacement: None }
    }

    /// Copies a peer's state. The outer error is the peers', and the inner one this store's.
    pub(crate) async fn fetch(
        &self,
        at_least: Option<LogId>,
        under: Option<LeaderId>,
    ) -> Result<io::Result<ReceivedState>, CallError> {
        let (state, peers) = (&self.state, &self.peers);
        let copy = |peer| async move {
            let parts = peers.state(peer, at_least, under).await?;
            ReceivedState::receive(state.store(), state.group(), parts).await
        };
        peers.first(copy).await
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce(&State) -> T + Send + 'static) -> T {
        let state = self.state.clone();
        blocking(move || work(&state)).await
    }

    pub(crate) async fn apply_one(&mut self, entry: Entry) -> io::Result<Outcome> {
        let id = entry.log_id;
        if self.replacement.is_none() {
            match self.try_apply(entry).await {
                Err(damage) if is_damage(&damage) => self.order_replacement(id, damage).await?,
                outcome => return Ok(outcome?),
            }
        }
        if let Some(received) = self.replacement.take_if(|it| it.meta().last_log_id <= Some(id)) {
            self.replace(received).await?;
        }
        Ok(Outcome::AskAgain)
    }

    async fn try_apply(&self, entry: Entry) -> bluestore::Result<Outcome> {
        match &entry.payload {
            EntryPayload::Normal(Command::Repair { object, offset }) => {
                self.repair(entry.log_id.index, object.clone(), *offset).await?;
            }
            EntryPayload::Membership(membership) => {
                self.peers.set_members(raft::members(&Membership::new(None, membership.clone())));
            }
            _ => {}
        }
        self.run(move |state| state.apply(&entry)).await
    }

    /// All replicas read the window at this same entry, so a peer's is what ours should be.
    async fn repair(&self, index: LogIndex, object: Bytes, offset: u64) -> bluestore::Result<()> {
        let same = object.clone();
        let damage = match self.run(move |state| state.keep_window(index, &same, offset)).await {
            Err(error) if is_damage(&error) => error,
            read => return read,
        };
        let Some(window) = self.peers.window(index).await else {
            tracing::warn!(%damage, "no other replica could repair a block");
            return Ok(());
        };
        self.run(move |state| state.with(|view| view.rewrite_window(&object, offset, window)))
            .await?;
        tracing::warn!(%damage, "repaired a block from another replica");
        Ok(())
    }

    /// The entry builds on a damaged block, which the peers have changed by now. So only a state
    /// from after the entry helps.
    async fn order_replacement(&mut self, id: LogId, damage: bluestore::Error) -> io::Result<()> {
        tracing::warn!(%damage, "copying group {} anew from another replica", self.state.group());
        self.state.withhold();
        let none =
            |failure| io::Error::other(format!("{damage}; no other replica helps: {failure}"));
        self.replacement = Some(self.fetch(Some(id), None).await.map_err(none)??);
        Ok(())
    }

    async fn replace(&mut self, received: ReceivedState) -> io::Result<()> {
        self.replacement = None;
        self.peers.set_members(raft::members(&received.meta().last_membership));
        self.run(|state| state.replace(received)).await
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

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let outcome = self.apply_one(entry).await?;
            responder.into_iter().for_each(|responder| responder.send(outcome.clone()));
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        Self::new(self.state.clone(), self.peers.clone())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        // At the start, openraft takes the log up to here for one that it may purge.
        let meta = self.run(State::make_durable).await?;
        Ok(meta.last_log_id.is_some().then(|| self.snapshot(meta)))
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, data: SnapshotData) -> io::Result<()> {
        let received = match data {
            SnapshotData::Arrived(received) => received,
            SnapshotData::Live(other) => {
                let parts =
                    blocking(move || other.freeze()).await?.into_parts().map_err(CallError::lost);
                let received =
                    ReceivedState::receive(self.state.store(), self.state.group(), parts);
                received.await.map_err(io::Error::other)??
            }
        };
        self.replace(received).await
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        Ok(self.snapshot(self.run(State::make_durable).await?))
    }
}
