//! Both ends of filling a replica from another's state.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use openraft::raft::SnapshotResponse;
use openraft::storage::Snapshot;

use super::replica::Replica;
use super::standing::diverged;
use crate::blocking::blocking;
use crate::model::Command;
use crate::model::raft::{self, LeaderId, LogId, SnapshotMeta, Types, Vote};
use crate::state::{Machine, SnapshotData};
use crate::wire::Miss;
use crate::wire::calls::{Credentials, Part};

impl Replica {
    /// The copy is whole before Raft hears of it, so the replica goes on voting meanwhile, and a
    /// copy that breaks off is no failure of its own.
    pub(super) async fn fill(
        &self,
        vote: Vote,
        meta: SnapshotMeta,
        credentials: Credentials,
    ) -> Result<SnapshotResponse<Types>, Miss> {
        self.standing.admit_leader(vote.leader_id, Some(credentials), None)?;
        if self.standing.has_diverged() {
            return Err(diverged());
        }
        let _turn = self.node.filling.lock().await;
        if self.lacks_room() {
            return Err(Miss::lost("it has no room for a copy"));
        }
        self.mates.set_members(raft::members(&meta.last_membership));
        let machine = Machine::new(self.state.clone(), self.mates.clone());
        let arrival = match machine.fetch(meta.last_log_id, Some(vote.leader_id)).await? {
            Ok(arrival) => arrival,
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                tracing::warn!("group {} cannot catch up here: {error}", self.target.group);
                *self.lacked_room.lock() = Some(Instant::now());
                return Err(Miss::lost(error));
            }
            Err(error) => return Err(self.node.fail(error)),
        };
        let snapshot =
            Snapshot { meta: arrival.meta().clone(), snapshot: SnapshotData::Arrived(arrival) };
        self.raft.install_full_snapshot(vote, snapshot).await.map_err(Miss::lost)
    }

    pub(super) async fn copy_state(
        self: Arc<Self>,
        at_least: Option<LogId>,
        under: Option<LeaderId>,
    ) -> Result<BoxStream<'static, Result<Part, Miss>>, Miss> {
        let state = self.state.clone();
        let frozen = blocking(move || state.freeze()).await.map_err(Miss::lost)?;
        // Under a later leader it may have applied entries that `under` does not have.
        let is_beyond = under.is_some() && self.log.vote().map(|vote| vote.leader_id) > under;
        if is_beyond || frozen.meta().last_log_id < at_least {
            return Err(Miss::lost("its state is too old, or from a later leader"));
        }
        if self.standing.has_diverged()
            || at_least.is_some_and(|id| !self.standing.history().contains(id))
        {
            return Err(diverged());
        }
        let mend = move |error: bluestore::Error| {
            let (this, place) = (self.clone(), self.place_of(&error));
            async move {
                // Only a leader can. Either way the receiver tries the next replica.
                let (object, offset) = place?;
                this.propose(Command::Mend { object, offset }).await?;
                Err(Miss::lost(error))
            }
        };
        Ok(frozen.into_parts().or_else(mend).boxed())
    }
}
