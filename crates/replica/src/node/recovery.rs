//! Takes a replica through its [phases](Phase), after a start or a rollback.
//!
//! Whatever it has forgotten, it has told to another voter. So once it has the highest vote and the
//! longest log of them all, it breaks no promise. After a rollback it waits until all have answered.
//! After any other start it goes by those that do, which covers a rollback that nobody has seen.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use openraft::raft::VoteRequest;
use tokio::time::{Instant, sleep, timeout};

use super::eligibility::{Phase, catching_up};
use super::replica::Replica;
use crate::model::raft::{LeaderId, LogId, Members, Vote};
use crate::model::{Digest, Flag, ReplicaId, RunId};
use crate::wire::calls::{CompareHash, LogReport, Probe, Target};
use crate::wire::{Call, CallError};

/// Without a rollback, a replica waits no longer for one that is ahead and does not get elected.
const MAX_LEASES_BEHIND: u32 = 10;

/// The most that any voter has.
struct Floor {
    vote: Option<LeaderId>,
    last: Option<LogId>,
    have_all_answered: bool,
}

impl Replica {
    pub(super) async fn recover(&self) {
        let (rollbacks, config) = (&self.node.rollbacks, &self.node.config);
        rollbacks.wait_for_first_gossip().await;
        let (deadline, mut unapplied) = (Instant::now() + MAX_LEASES_BEHIND * config.lease(), None);
        loop {
            let run = rollbacks.current_run();
            if self.eligibility.phase() != Phase::Current {
                let is_rolled_back = self.eligibility.has(Flag::RolledBack);
                match is_rolled_back || Instant::now() < deadline {
                    true => self.advance(run, is_rolled_back).await,
                    false => self.eligibility.set_phase(run, Phase::Current),
                }
            }
            self.clear_flags(&mut unapplied).await;
            sleep(config.heartbeat).await;
        }
    }

    async fn advance(&self, run: RunId, is_rolled_back: bool) {
        if self.voters().is_empty() {
            return self.eligibility.set_phase(run, Phase::Learning);
        }
        let floor = self.floor().await;
        if (is_rolled_back && !floor.have_all_answered) || !self.raise_vote(floor.vote).await {
            return;
        }
        // Any floor will do, and under load the latest keeps rising.
        let last = match self.eligibility.phase() {
            Phase::Behind(earlier) => earlier.min(floor.last),
            _ => floor.last,
        };
        if self.log.last() < last {
            return self.eligibility.set_phase(run, Phase::Behind(last));
        }
        // The flag must outlast a crash unless the entries do.
        if is_rolled_back && self.log.flush().await.is_ok() {
            self.node.rollbacks.note_refilled(self.target.replica, run);
        }
        self.eligibility.set_phase(run, Phase::Current);
    }

    /// For after Raft has taken entries or a state. From the entry that makes it a voter on, its
    /// acknowledgement counts towards commits, so [`Phase::Learning`] ends before that is sent.
    pub(super) async fn require_may_acknowledge(&self) -> Result<(), CallError> {
        let (run, own) = (self.node.rollbacks.current_run(), self.target.replica);
        if self.eligibility.phase() == Phase::Learning {
            // The metrics may not have the entry yet.
            let membership =
                self.raft.with_raft_state(|it| it.membership_state.effective().clone());
            if membership.await.map_err(CallError::lost)?.voter_ids().any(|id| id == own) {
                self.eligibility.set_phase(run, Phase::Asking);
            }
        }
        (self.eligibility.phase() != Phase::Asking).then_some(()).ok_or_else(catching_up)
    }

    /// Its own membership may be out of date, so it goes by that of the longest log. All the
    /// voters that it knows may have been replaced, so it also asks the replicas on the map.
    async fn floor(&self) -> Floor {
        let (mut last, mut voters) = (self.log.last(), self.voters());
        let (mut vote, mut has_answered) = (None, BTreeMap::from([(self.target.replica, true)]));
        loop {
            let mut unasked = self.node.peers.locations.of_group(self.target.group);
            unasked.extend(voters.clone());
            unasked.retain(|id, _| !has_answered.contains_key(id));
            if unasked.is_empty() {
                let have_all_answered = voters.keys().all(|id| has_answered[id]);
                return Floor { vote, last, have_all_answered };
            }
            let kept = self.eligibility.kept();
            for (id, report) in self.ask_each(unasked, |to| Probe { to, kept }).await {
                has_answered.insert(id, report.is_some());
                let Some(report) = report else { continue };
                vote = vote.max(report.vote);
                // A log of another history can never be this replica's.
                if report.has_kept && report.last > last {
                    (last, voters) = (report.last, report.voters);
                }
            }
        }
    }

    pub(super) async fn ask_each<C: Call>(
        &self,
        replicas: Members,
        call: impl Fn(Target) -> C,
    ) -> Vec<(ReplicaId, Option<C::Reply>)> {
        let ask = async |(replica, address)| {
            let call = call(Target { replica, ..self.target });
            let answer = timeout(self.node.config.lease(), self.node.peers.call(&address, &call));
            (replica, answer.await.ok().and_then(Result::ok))
        };
        join_all(replicas.into_iter().map(ask)).await
    }

    pub(super) fn log_report(&self, kept: Option<LogId>) -> LogReport {
        LogReport {
            vote: self.log.vote().map(|vote| vote.leader_id),
            last: self.log.last(),
            has_kept: kept.is_none_or(|id| self.eligibility.history().contains(id)),
            voters: self.voters(),
            is_torn: self.state.is_torn(),
        }
    }

    /// To Raft this is a vote whose reply gets lost. Returns whether its vote is now as high.
    async fn raise_vote(&self, floor: Option<LeaderId>) -> bool {
        let is_reached = || self.log.vote().map(|vote| vote.leader_id) >= floor;
        if let Some(LeaderId { term, node_id }) = floor.filter(|_| !is_reached()) {
            drop(self.raft.vote(VoteRequest::new(Vote::new(term, node_id), self.log.last())).await);
        }
        is_reached()
    }

    /// `unapplied` is where the log ended when it was first found to be kept whole.
    async fn clear_flags(&self, unapplied: &mut Option<LogId>) {
        if self.eligibility.has(Flag::KeepsLog) {
            *unapplied = unapplied.or(self.log.last());
            if self.metrics(|it| it.last_applied) >= *unapplied {
                self.eligibility.set(Flag::KeepsLog, false);
                *unapplied = None;
            }
        }
        // Most replicas have its history, then.
        if self.leads() {
            self.eligibility.set(Flag::LogDiffers, false);
        }
        if self.eligibility.has(Flag::HashDiffers) && self.has_hash_of_majority().await {
            self.eligibility.set(Flag::HashDiffers, false);
        }
    }

    /// If so, the leader whose hash differed was the odd one out.
    async fn has_hash_of_majority(&self) -> bool {
        let Some(Digest { index, .. }) = self.eligibility.digest() else { return false };
        let answers = self.ask_each(self.voters(), |to| CompareHash { to, index }).await;
        let is_own = |it: &Digest| self.state.summary().digest_at(it.index) == Some(*it);
        let alike = answers.iter().filter_map(|(_, answer)| answer.flatten()).filter(is_own);
        2 * alike.count() > answers.len()
    }
}
