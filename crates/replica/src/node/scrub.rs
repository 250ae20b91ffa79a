//! The leader's round through all objects, which has every replica read them, and compares what they
//! have read. A bad block is repaired, and a replica that differs from a majority is refilled.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::replica::Replica;
use crate::blocking::blocking;
use crate::model::{
    Basis, Command, LogIndex, ReplicaId, ScrubPass, ScrubProgress, Slice, SliceEnd,
};
use crate::wire::CallError;
use crate::wire::calls::{Distrust, ScrubSlice, Target};

/// A leader looks this often whether a pass is due, and so not right after a start.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A replica that takes longer over a slice is left out of it.
const SLICE_TIMEOUT: Duration = Duration::from_secs(30);

impl Replica {
    /// It never ends.
    pub(super) async fn scrub(&self) {
        let Some(interval) = self.node.config.scrub_interval else {
            return std::future::pending().await;
        };
        loop {
            sleep((interval / 4).clamp(self.node.config.heartbeat, LONGEST_PAUSE)).await;
            let progress = self.state.scrub_progress();
            // A time in the future is another node's clock, which must not put the pass off for ever.
            let age = |it: ScrubPass| it.ended.elapsed().unwrap_or_else(|ahead| ahead.duration());
            let is_due =
                progress.next.is_some() || progress.last.is_none_or(|it| age(it) >= interval);
            if is_due && self.leads() && !self.state.is_withheld() {
                // The next leader goes on from the last slice.
                drop(self.finish_pass(progress).await);
            }
        }
    }

    async fn finish_pass(&self, mut progress: ScrubProgress) -> Result<(), CallError> {
        progress.next.get_or_insert_default();
        while progress.next.is_some() {
            let (index, _) = self.propose(Command::Scrub(progress.clone())).await?;
            let own = self.scrub_slice(index, SliceEnd::Anywhere).await?;
            progress.undecided += u64::from(!self.compare_slice(index, &own).await);
            self.node.scrub_pacer.pay(own.bytes).await;
            progress.next = own.next;
        }
        let last = Some(ScrubPass { ended: SystemTime::now(), undecided: progress.undecided });
        self.propose(Command::Scrub(ScrubProgress { last, ..ScrubProgress::default() }))
            .await
            .map(drop)
    }

    /// Returns false if replicas differ, and no majority says which is right.
    async fn compare_slice(&self, index: LogIndex, own: &Slice) -> bool {
        let (roll, peers) = (self.roll(), &self.node.peers);
        let target = |replica| Target { replica, ..self.target };
        let end = own.next.clone().map_or(SliceEnd::Last, SliceEnd::Before);
        let ask = async |&id: &ReplicaId| match roll.members.get(&id) {
            _ if id == self.target.replica => Some((id, own.hash?)),
            Some(address) if self.has_heard_from(id) => {
                let call = ScrubSlice { to: target(id), index, end: end.clone() };
                Some((
                    id,
                    timeout(SLICE_TIMEOUT, peers.call(address, &call)).await.ok()?.ok()?.hash?,
                ))
            }
            _ => None,
        };
        let hashes =
            Vec::from_iter(join_all(roll.voters.iter().map(ask)).await.into_iter().flatten());
        let count = |hash| hashes.iter().filter(|(_, theirs)| *theirs == hash).count();
        let Some(&(_, right)) =
            hashes.iter().find(|(_, hash)| 2 * count(*hash) > roll.voters.len())
        else {
            let are_alike = hashes.iter().all(|(_, hash)| count(*hash) == hashes.len());
            if !are_alike {
                tracing::warn!(
                    "the replicas of group {} differ, and no majority agrees",
                    self.target.group
                );
            }
            return are_alike;
        };
        for (id, _) in hashes.into_iter().filter(|(_, hash)| *hash != right) {
            match roll.members.get(&id).filter(|_| id != self.target.replica) {
                // If it is lost, the next pass finds the same.
                Some(address) => drop(peers.call(address, &Distrust { to: target(id) }).await),
                None => drop(self.distrust().await),
            }
        }
        true
    }

    pub(super) async fn scrub_slice(
        &self,
        index: LogIndex,
        end: SliceEnd,
    ) -> Result<Slice, CallError> {
        self.wait_for_entry(index, || false).await;
        let state = self.state.clone();
        let read =
            move || state.take_slice(index).map(|(from, snapshot)| snapshot.scrub(&from, end));
        let slice = blocking(read).await.ok_or(CallError::lost("it has no such slice"))?;
        slice.map_err(|error| self.blame(&error))
    }

    /// Takes the state out of service, through restarts too, until a refill has compared all of it.
    pub(super) async fn distrust(&self) -> Result<(), CallError> {
        let (_own, state) = (self.refilling.lock().await, self.state.clone());
        tracing::warn!(
            "group {} differs here from most replicas, and waits for a refill",
            self.target.group
        );
        blocking(move || state.tear(Basis::Unverified)).await.map_err(|error| self.blame(&error))
    }
}
