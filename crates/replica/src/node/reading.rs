//! How a leader answers a read.

use std::cmp::Reverse;

use bluestore::ReadReply;

use super::repair::beyond_repair;
use super::replica::Replica;
use crate::blocking::blocking;
use crate::error::Error;
use crate::model::raft::{LeaderId, Members};
use crate::model::{Command, GroupRead, Quorum, ReplicaId, Tenure};
use crate::state::{Answer, ApplyError};
use crate::wire::CallError;

impl Replica {
    /// See [`Read`](crate::wire::calls::Read).
    pub(super) async fn read_as_leader(
        &self,
        request: GroupRead,
        tenure: Option<Tenure>,
    ) -> Result<(Result<ReadReply, Error>, Option<Quorum>), CallError> {
        let quorum = match tenure {
            Some(tenure) if self.catch_up_in(tenure).await? => None,
            _ => Some(self.quorum(self.confirm_lead().await?.leader_id)),
        };
        match self.read(request).await {
            Err(CallError::Refused(error)) => Ok((Err(error), quorum)),
            reply => Ok((Ok(reply?), quorum)),
        }
    }

    /// Applies what it has committed, and says whether the tenure lasts as far as it knows.
    ///
    /// Its log is then at most one change of membership ahead of its state. A quorum from before
    /// such a change meets every majority from after it.
    async fn catch_up_in(&self, tenure: Tenure) -> Result<bool, CallError> {
        let barrier = self.pass_barrier(None).await?;
        let (leader, summary) = (barrier.noop_log_id().leader_id, self.state.summary());
        // During a refill, Raft is ahead of the state.
        let has_caught_up = summary.applied() >= Some(*barrier.read_log_id().log_id());
        let is_same = tenure == Tenure { leader, membership: summary.membership() };
        drop(summary);
        Ok(has_caught_up && is_same && self.eligibility.require_vote(leader).is_ok())
    }

    /// Of each set of voters, the majority that has answered last.
    fn quorum(&self, leader: LeaderId) -> Quorum {
        let (membership, heard) =
            self.metrics(|it| (it.membership_config.clone(), it.heartbeat.clone()));
        let last_heard = |id: &ReplicaId| Some(**heard.as_ref()?.get(id)?.as_ref()?);
        let mut followers = Members::new();
        for voters in membership.get_joint_config() {
            let mut voters = Vec::from_iter(voters.iter().copied());
            voters.sort_by_key(|id| (*id != leader.node_id, Reverse(last_heard(id))));
            let majority = voters.iter().take(voters.len() / 2 + 1);
            let address = |id| membership.get_node(id).cloned().unwrap_or_default();
            followers.extend(majority.map(|id| (*id, address(id))));
        }
        followers.remove(&leader.node_id);
        Quorum {
            tenure: Tenure { leader, membership: *membership.log_id() },
            followers: self.node.peers.locations.of_all(&followers),
        }
    }

    /// For a leader that has caught up.
    pub(super) async fn read(&self, request: GroupRead) -> Result<ReadReply, CallError> {
        if let Some(reply) = self.state.read_cached(&request) {
            return Ok(reply);
        }
        let mut has_repaired = false;
        loop {
            let (state, same) = (self.state.clone(), request.clone());
            let error = match blocking(move || state.read(same)).await {
                Some(Ok(Answer::Reply(reply))) => return Ok(reply),
                Some(Ok(Answer::Unidentified(object))) => {
                    let _admitted = self.admit_incarnation(&object).await?;
                    self.propose(Command::Identify { object }).await?;
                    continue;
                }
                Some(Err(ApplyError::Failed(error))) if error.is_bad_block() => error,
                Some(Err(error)) => return Err(self.refusal(error)),
                None => return Err(CallError::lost("it is being refilled")),
            };
            if std::mem::replace(&mut has_repaired, true) {
                return Err(beyond_repair(&error));
            }
            self.repair_for(&request, &error).await?;
        }
    }
}
