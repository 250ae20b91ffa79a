//! Both ends of filling a replica from another's state.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use openraft::raft::SnapshotResponse;
use openraft::storage::Snapshot;

use super::eligibility::diverged;
use super::replica::Replica;
use crate::blocking::blocking;
use crate::model::Command;
use crate::model::raft::{self, LeaderId, LogId, SnapshotMeta, Types, Vote};
use crate::state::{Machine, SnapshotData};
use crate::wire::CallError;
use crate::wire::calls::{Credentials, Part};

impl Replica {
    /// The copy is whole before Raft hears of it, so the replica goes on voting meanwhile, and a
    /// copy that breaks off is no failure of its own.
    pub(super) async fn fill(
        &self,
        vote: Vote,
        meta: SnapshotMeta,
        credentials: Credentials,
    ) -> Result<SnapshotResponse<Types>, CallError> {
        self.eligibility.admit_leader(vote.leader_id, Some(credentials), None)?;
        let _turn = self.node.filling.lock().await;
        if self.lacks_room() {
            return Err(CallError::lost("it has no room for a copy"));
        }
        self.peers.set_members(raft::members(&meta.last_membership));
        let machine = Machine::new(self.state.clone(), self.peers.clone());
        let received = match machine.fetch(meta.last_log_id, Some(vote.leader_id)).await? {
            Ok(received) => received,
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                tracing::warn!("group {} cannot catch up here: {error}", self.target.group);
                *self.lacked_room.lock() = Some(Instant::now());
                return Err(CallError::lost(error));
            }
            Err(error) => return Err(self.node.fail(error)),
        };
        // The copy may have taken hours, and installing it drops the log.
        self.eligibility.admit_leader(vote.leader_id, None, None)?;
        let snapshot =
            Snapshot { meta: received.meta().clone(), snapshot: SnapshotData::Arrived(received) };
        let response = self.raft.install_full_snapshot(vote, snapshot).await;
        self.require_may_acknowledge().await.and(response.map_err(CallError::lost))
    }

    pub(super) async fn copy_state(
        self: Arc<Self>,
        at_least: Option<LogId>,
        under: Option<LeaderId>,
    ) -> Result<BoxStream<'static, Result<Part, CallError>>, CallError> {
        let state = self.state.clone();
        let snapshot = blocking(move || state.freeze()).await.map_err(CallError::lost)?;
        // Under a later leader it may have applied entries that `under` does not have.
        let is_beyond = under.is_some() && self.log.vote().map(|vote| vote.leader_id) > under;
        if is_beyond || snapshot.meta().last_log_id < at_least {
            return Err(CallError::lost("its state is too old, or from a later leader"));
        }
        if self.eligibility.has_diverged()
            || at_least.is_some_and(|id| !self.eligibility.history().contains(id))
        {
            return Err(diverged());
        }
        let repair = move |error: bluestore::Error| {
            let (this, place) = (self.clone(), self.place_of(&error));
            async move {
                // Only a leader can. Either way the receiver tries the next replica.
                let (object, offset) = place?;
                this.propose(Command::Repair { object, offset }).await?;
                Err(CallError::lost(error))
            }
        };
        Ok(snapshot.into_parts().or_else(repair).boxed())
    }
}
