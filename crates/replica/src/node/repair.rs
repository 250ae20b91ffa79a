//! What a replica does about damage that it meets.
//!
//! A bad block is repaired through the log, so that all replicas mean the same bytes by it. Damaged
//! metadata takes a refill.

use bluestore::{Bytes, ErrorKind as StoreError, Escaped, Limit, ObjectRequest, ReadRequest};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use super::replica::Replica;
use crate::blocking::blocking;
use crate::error::ErrorKind;
use crate::model::limits::{MAX_PAYLOAD, at_most};
use crate::model::{Change, Command, GroupRead, Place};
use crate::state::{ApplyError, may_need_old_data};
use crate::storage::is_damage;
use crate::wire::CallError;
use crate::wire::calls::Repair;

/// Fewer than a replica keeps windows for.
const REPAIRS_AT_A_TIME: usize = 8;

pub(super) fn beyond_repair(error: &bluestore::Error) -> CallError {
    // The store's own message names the state's collection, which means nothing to a client.
    let (object, cause) = (Escaped::new(error.object().unwrap_or_default()), error.kind());
    ErrorKind::Damaged
        .because(format_args!("{object}: {cause}, and no other replica could repair it"))
        .into()
}

impl Replica {
    /// For the leader. On return it has applied the repair.
    pub(super) async fn repair(&self, Place { object, offset }: Place) -> Result<(), CallError> {
        at_most(Limit::ObjectName.bytes(), object.len() as u64, "bytes in a name")?;
        self.propose(Command::Repair { object, offset }).await.map(drop)
    }

    async fn repair_all(&self, places: Vec<Place>) -> Result<(), CallError> {
        let repairs = stream::iter(places).map(|place| self.repair(place));
        repairs.buffer_unordered(REPAIRS_AT_A_TIME).try_collect().await
    }

    /// Repairs all that a read needs which has failed at a bad block.
    pub(super) async fn repair_for(
        &self,
        request: &GroupRead,
        error: &bluestore::Error,
    ) -> Result<(), CallError> {
        let range = match (request, error.kind()) {
            (
                GroupRead::Objects(ReadRequest::Object {
                    request: ObjectRequest::Read { offset, len },
                    ..
                }),
                _,
            ) => *offset..offset.saturating_add(MAX_PAYLOAD.min(*len)),
            (_, StoreError::Checksum { offset, .. }) => *offset..offset + 1,
            _ => return Ok(()),
        };
        let (state, object) =
            (self.state.clone(), Bytes::copy_from_slice(error.object().unwrap_or_default()));
        let places = blocking(move || state.damage_in(&object, range)).await;
        self.repair_all(places.map_err(|error| self.blame(&error))?).await
    }

    /// Refuses a change that builds on a block which no replica has. It would be lost with that.
    pub(super) async fn require_intact(&self, change: &Change) -> Result<(), CallError> {
        if !may_need_old_data(change) {
            return Ok(());
        }
        let (state, same) = (self.state.clone(), change.clone());
        // Damaged metadata need not keep a change from replacing it.
        let places = blocking(move || state.damage_under(&same)).await.unwrap_or_default();
        if places.is_empty() {
            return Ok(());
        }
        self.repair_all(places).await?;
        let (state, same) = (self.state.clone(), change.clone());
        blocking(move || state.bad_block_in_the_way(&same))
            .await
            .map_or(Ok(()), |it| Err(beyond_repair(&it)))
    }

    /// Has the leader repair the bad blocks that this replica knows of. It never ends.
    pub(super) async fn ask_for_repairs(&self) {
        loop {
            sleep(
                self.node.config.heartbeat
                    * if self.state.damage().lost_blocks() > 0 { 10 } else { 1 },
            )
            .await;
            if self.state.damage().is_empty() || !self.metrics(|it| it.current_leader.is_some()) {
                continue;
            }
            let state = self.state.clone();
            let due = blocking(move || state.due_repairs()).await;
            let ask = |place| async move {
                let call = Repair { group: self.target.group, place };
                // One that fails comes due again.
                drop(match self.elsewhere() {
                    CallError::Elsewhere { leader: Some(leader), .. } => {
                        self.node.peers.call(&leader, &call).await
                    }
                    _ => self.repair(call.place).await,
                });
            };
            let due = due.map_err(|error| self.blame(&error)).unwrap_or_default();
            stream::iter(due).for_each_concurrent(REPAIRS_AT_A_TIME, ask).await;
        }
    }

    pub(super) fn refusal(&self, error: ApplyError) -> CallError {
        match error {
            ApplyError::Refused(error) => error.into(),
            ApplyError::Failed(error) => self.blame(&error),
        }
    }

    /// Acts on a failed read of the state, and gives what the caller is told. If the store itself is
    /// failing, the node stops.
    pub(super) fn blame(&self, error: &bluestore::Error) -> CallError {
        match error.kind() {
            _ if error.is_bad_block() => CallError::lost(error),
            _ if is_damage(error) && self.roll().voters.len() == 1 => beyond_repair(error),
            _ if is_damage(error) => {
                tracing::warn!(%error, "group {} waits for a refill", self.target.group);
                self.state.distrust();
                CallError::lost(error)
            }
            // This replica has been released meanwhile.
            StoreError::NoSuchCollection => self.elsewhere(),
            // An entry or a refill has come between two reads, or the store needed the room.
            StoreError::NoSuchObject | StoreError::SnapshotExpired { .. } => CallError::lost(error),
            StoreError::TooLarge { .. } => ErrorKind::TooLarge.because(error).into(),
            _ => self.node.fail(error),
        }
    }
}
