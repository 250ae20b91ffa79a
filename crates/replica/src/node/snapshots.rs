//! The snapshots that a replica holds for clients and for replicas that it refills.

use std::sync::Arc;

use bluestore::ReadReply;
use futures_util::stream::BoxStream;

use super::held::holding;
use super::replica::Replica;
use crate::blocking::blocking;
use crate::model::{GroupRead, LogIndex, SnapshotId};
use crate::state::{Answer, ApplyError, StateSnapshot};
use crate::storage::is_damage;
use crate::wire::CallError;
use crate::wire::calls::Target;

impl Replica {
    pub(super) async fn hold_snapshot(&self) -> Result<Arc<StateSnapshot>, CallError> {
        let state = self.state.clone();
        let snapshot = Arc::new(blocking(move || state.snapshot()).await.map_err(CallError::lost)?);
        self.snapshots.add(&snapshot);
        Ok(snapshot)
    }

    pub(super) async fn take_snapshot(
        &self,
        collection: Option<String>,
    ) -> Result<BoxStream<'static, Result<(Target, SnapshotId, LogIndex), CallError>>, CallError>
    {
        self.catch_up().await?;
        let snapshot = self.hold_snapshot().await?;
        let same = snapshot.clone();
        let check = move || collection.map_or(Ok(()), |it| same.require_collection(&it));
        blocking(check).await.map_err(|error| self.refusal(error))?;
        let index = snapshot.meta.last_log_id.map_or(0, |id| id.index);
        Ok(holding((self.target, snapshot.id, index), snapshot))
    }

    /// Repairs and incarnations are made in the live state, so for those it gives `None`.
    pub(super) async fn read_snapshot(
        &self,
        snapshot: SnapshotId,
        request: GroupRead,
    ) -> Result<Option<ReadReply>, CallError> {
        let snapshot = self.snapshots.get(snapshot)?;
        match blocking(move || snapshot.read(request)).await {
            Ok(Answer::Reply(reply)) => Ok(Some(reply)),
            Ok(Answer::Unidentified(_)) => Ok(None),
            Err(ApplyError::Failed(error)) if is_damage(&error) => Ok(None),
            Err(error) => Err(self.refusal(error)),
        }
    }
}
