//! Both ends of refilling a replica from another's state.

use std::sync::Arc;
use std::time::Instant;

use bluestore::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use openraft::raft::SnapshotResponse;
use openraft::storage::Snapshot;
use tokio::time::sleep;

use super::eligibility::diverged;
use super::replica::Replica;
use crate::blocking::blocking;
use crate::model::limits::at_most;
use crate::model::raft::{self, LeaderId, LogId, SnapshotMeta, Types, Vote};
use crate::model::{BLOCK, Basis, Comparison, Part, SnapshotId, Window};
use crate::state::{RefillError, SnapshotData, State, refill};
use crate::wire::CallError;
use crate::wire::calls::Credentials;

/// How many of a node's replicas are refilled at a time.
pub(super) const PARALLEL_REFILLS: usize = 4;

impl Replica {
    /// For a leader whose log no longer has what this replica needs. The state is filled before Raft
    /// hears of it, so the replica goes on voting meanwhile.
    pub(super) async fn fill(
        &self,
        vote: Vote,
        meta: SnapshotMeta,
        credentials: Credentials,
    ) -> Result<SnapshotResponse<Types>, CallError> {
        let admit = |credentials| self.eligibility.admit_leader(vote.leader_id, credentials, None);
        admit(Some(credentials))?;
        let (_own, _turn) = (self.refilling.lock().await, self.node.refills.acquire().await);
        // Each wait may have taken hours. The refill changes the state, and installing drops the log.
        admit(None)?;
        if self.log.vote().is_some_and(|own| own.leader_id > vote.leader_id) {
            return Err(CallError::lost("it follows a later leader"));
        }
        self.peers.set_members(raft::members(&meta.last_membership));
        let meta = self.refill(meta.last_log_id, Some(vote.leader_id)).await?;
        admit(None)?;
        let snapshot = Snapshot { meta, snapshot: SnapshotData::Filled };
        let response = self.raft.install_full_snapshot(vote, snapshot).await;
        self.require_may_acknowledge().await.and(response.map_err(CallError::lost))
    }

    /// Refills the state whenever it needs that for a reason of its own. It never ends.
    pub(super) async fn keep_state_whole(&self) {
        struct Close<'a>(&'a State);
        impl Drop for Close<'_> {
            fn drop(&mut self) {
                self.0.close();
            }
        }
        let _close = Close(&self.state);
        loop {
            sleep(self.node.config.lease()).await;
            if !self.state.needs_refill() || self.eligibility.has_diverged() {
                continue;
            }
            let (_own, _turn) = (self.refilling.lock().await, self.node.refills.acquire().await);
            // A new replica has no members in its log, and waits for its leader.
            if let Some(members) = Some(self.roll().members).filter(|it| !it.is_empty())
                && self.state.needs_refill()
            {
                self.peers.set_members(members);
                drop(self.refill(None, None).await);
            }
        }
    }

    async fn refill(
        &self,
        at_least: Option<LogId>,
        under: Option<LeaderId>,
    ) -> Result<SnapshotMeta, CallError> {
        let (group, patience) = (self.target.group, self.node.config.patience());
        if self.lacked_room.lock().is_some_and(|it| it.next_refill > Some(Instant::now())) {
            return Err(CallError::lost(RefillError::TooLarge));
        }
        // A replica that has been released has no collections left.
        let stopping = || CallError::lost("the replica is stopping");
        let fail = |error| if self.state.is_closed() { stopping() } else { self.node.fail(error) };
        if self.state.is_closed() {
            return Err(stopping());
        }
        let outcome =
            refill(&self.state, &self.peers, &self.node.refill_pacer, at_least, under).await;
        let state = self.state.clone();
        blocking(move || state.make_whole_if_due()).await.map_err(fail)?;
        let (error, pause) = match outcome {
            Ok(meta) => {
                tracing::info!("refilled group {group} from another replica");
                *self.lacked_room.lock() = None;
                return Ok(meta);
            }
            Err(RefillError::Interrupted(reason)) => return Err(CallError::lost(reason)),
            Err(RefillError::Failed(error)) => return Err(fail(error)),
            Err(error @ RefillError::TooLarge) => (error, patience),
            // Such a try fills the store for a while.
            Err(error @ RefillError::RanOutOfRoom) => (error, 10 * patience),
        };
        self.note_lack_of_room(Some(Instant::now() + pause));
        Err(CallError::lost(error))
    }

    pub(super) async fn copy_state(
        self: Arc<Self>,
        basis: Basis,
        at_least: Option<LogId>,
        under: Option<LeaderId>,
    ) -> Result<BoxStream<'static, Result<Part, CallError>>, CallError> {
        if self.state.is_withheld() {
            return Err(CallError::lost("it needs a refill itself"));
        }
        let snapshot = self.node.watchdog.unless_hung(self.hold_snapshot()).await??;
        // Under a later leader it may have applied entries that `under` does not have.
        let is_beyond = under.is_some() && self.log.vote().map(|vote| vote.leader_id) > under;
        if is_beyond || snapshot.meta.last_log_id < at_least {
            return Err(CallError::lost("its state is too old, or from a later leader"));
        }
        let history = self.eligibility.history();
        if self.eligibility.has_diverged()
            || at_least.into_iter().chain(basis.entry()).any(|id| !history.contains(id))
        {
            return Err(diverged());
        }
        let hang = self.node.watchdog.hang();
        let parts = snapshot.clone().into_parts(basis).map_err(move |error| self.blame(&error));
        // The receiver asks for blocks up to its last part.
        Ok(parts.chain(stream::pending()).inspect(move |_| _ = &snapshot).take_until(hang).boxed())
    }

    pub(super) async fn copy_blocks(
        &self,
        snapshot: SnapshotId,
        object: Bytes,
        ranges: Vec<std::ops::Range<u64>>,
    ) -> Result<Vec<Window>, CallError> {
        let blocks = ranges.iter().map(|it| it.end.saturating_sub(it.start).div_ceil(BLOCK).max(1));
        at_most(
            Comparison::MAX_BLOCKS as u64,
            blocks.fold(0, u64::saturating_add),
            "blocks in one call",
        )?;
        let snapshot = self.snapshots.get(snapshot)?;
        let read =
            move || ranges.into_iter().map(|range| snapshot.window(&object, range)).collect();
        let read = self.node.watchdog.unless_hung(blocking::<bluestore::Result<_>>(read));
        read.await?.map_err(|error| self.blame(&error))
    }
}
