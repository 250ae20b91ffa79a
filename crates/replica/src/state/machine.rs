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

use super::arrival::Arrival;
use super::current::State;
use crate::blocking::blocking;
use crate::mates::Mates;
use crate::model::raft::{self, Entry, LeaderId, LogId, Membership, SnapshotMeta, Types};
use crate::model::{Command, LogIndex, Outcome};
use crate::storage::is_damage;
use crate::wire::Miss;

pub(crate) enum SnapshotData {
    /// A replica's state where it is.
    Live(Arc<State>),
    Arrived(Arrival),
}

type Snapshot = SnapshotOf<Types, SnapshotData>;

pub(crate) struct Machine {
    state: Arc<State>,
    mates: Arc<Mates>,
    /// A mate's state, which takes the place of a damaged one when the log has come as far.
    replacement: Option<Arrival>,
}

impl Machine {
    pub(crate) fn new(state: Arc<State>, mates: Arc<Mates>) -> Self {
        Self { state, mates, replacement: None }
    }

    /// Copies a mate's state. The outer error is the mates', and the inner one this store's.
    pub(crate) async fn fetch(
        &self,
        at_least: Option<LogId>,
        under: Option<LeaderId>,
    ) -> Result<io::Result<Arrival>, Miss> {
        let (state, mates) = (&self.state, &self.mates);
        let copy = |mate| async move {
            let parts = mates.state(mate, at_least, under).await?;
            Arrival::receive(state.store(), state.group(), parts).await
        };
        mates.first(copy).await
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
        if let Some(arrival) = self.replacement.take_if(|it| it.meta().last_log_id <= Some(id)) {
            self.replace(arrival).await?;
        }
        Ok(Outcome::AskAgain)
    }

    async fn try_apply(&self, entry: Entry) -> bluestore::Result<Outcome> {
        match &entry.payload {
            EntryPayload::Normal(Command::Mend { object, offset }) => {
                self.mend(entry.log_id.index, object.clone(), *offset).await?;
            }
            EntryPayload::Membership(membership) => {
                self.mates.set_members(raft::members(&Membership::new(None, membership.clone())));
            }
            _ => {}
        }
        self.run(move |state| state.apply(&entry)).await
    }

    /// All replicas read the window at this same entry, so a mate's is what ours should be.
    async fn mend(&self, index: LogIndex, object: Bytes, offset: u64) -> bluestore::Result<()> {
        let same = object.clone();
        let damage = match self.run(move |state| state.keep_window(index, &same, offset)).await {
            Err(error) if is_damage(&error) => error,
            read => return read,
        };
        let Some(window) = self.mates.window(index).await else {
            tracing::warn!(%damage, "no other replica could mend a block");
            return Ok(());
        };
        self.run(move |state| state.rewrite(&object, offset, window)).await?;
        tracing::warn!(%damage, "mended a block from another replica");
        Ok(())
    }

    /// The entry builds on a damaged block, which the mates have changed by now. So only a state
    /// from after the entry helps.
    async fn order_replacement(&mut self, id: LogId, damage: bluestore::Error) -> io::Result<()> {
        tracing::warn!(%damage, "copying group {} anew from another replica", self.state.group());
        self.state.withhold();
        let none = |miss| io::Error::other(format!("{damage}; no other replica helps: {miss}"));
        self.replacement = Some(self.fetch(Some(id), None).await.map_err(none)??);
        Ok(())
    }

    async fn replace(&mut self, arrival: Arrival) -> io::Result<()> {
        self.replacement = None;
        self.mates.set_members(raft::members(&arrival.meta().last_membership));
        self.run(|state| state.replace(arrival)).await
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
        self.mates.set_members(raft::members(&last_membership));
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
        Self::new(self.state.clone(), self.mates.clone())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        // At the start, openraft takes the log up to here for one that it may purge.
        let meta = self.run(State::make_durable).await?;
        Ok(meta.last_log_id.is_some().then(|| self.snapshot(meta)))
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, data: SnapshotData) -> io::Result<()> {
        let arrival = match data {
            SnapshotData::Arrived(arrival) => arrival,
            SnapshotData::Live(other) => {
                let parts =
                    blocking(move || other.freeze()).await?.into_parts().map_err(Miss::lost);
                let received = Arrival::receive(self.state.store(), self.state.group(), parts);
                received.await.map_err(io::Error::other)??
            }
        };
        self.replace(arrival).await
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        Ok(self.snapshot(self.run(State::make_durable).await?))
    }
}
