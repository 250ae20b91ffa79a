//! What a leader does for whoever manages the cluster.

use std::collections::BTreeSet;

use openraft::errors::{ClientWriteError, RaftError};
use openraft::{ChangeMembers, Precondition};

use super::replica::Replica;
use crate::error::ErrorKind;
use crate::model::ReplicaId;
use crate::model::raft::{LogId, Members};
use crate::wire::CallError;
use crate::wire::calls::{Probe, Progress, Roll, Standing};

/// A store does not count each collection's metadata, so an object is taken to have this much.
const METADATA_OF_AN_OBJECT: u64 = 256;

impl Replica {
    pub(super) fn size(&self) -> u64 {
        let usage = self.node.directory.store().usage(&self.state.record().state);
        usage.map_or(0, |usage| usage.allocated + METADATA_OF_AN_OBJECT * usage.objects)
    }

    pub(super) async fn call_roll(&self) -> Result<Roll, CallError> {
        self.catch_up().await?;
        let roll = self.metrics(|metrics| Roll::of(&metrics.committed_membership_config));
        // One that has been removed leads for a moment more, and must not be released in it.
        if roll.members.contains_key(&self.target.replica) {
            Ok(self.located(roll))
        } else {
            Err(self.elsewhere())
        }
    }

    pub(super) async fn standing_of(
        &self,
        replica: ReplicaId,
        kept: Option<LogId>,
    ) -> Result<Standing, CallError> {
        let roll = self.call_roll().await?;
        Ok(if roll.members.contains_key(&replica) || self.roll().members.contains_key(&replica) {
            Standing::Member
        } else if self.log_report(kept).has_kept {
            Standing::Removed(roll.index)
        } else {
            Standing::Diverged
        })
    }

    /// A new member first learns without a vote. It gets one when it has the entry that added it,
    /// so the group never waits for a replica that is still being filled.
    ///
    /// Of two changes that start from the same voters, only one is made.
    pub(super) async fn reshape(
        &self,
        from: BTreeSet<ReplicaId>,
        to: Members,
    ) -> Result<Progress, CallError> {
        self.call_roll().await?;
        let membership = self.metrics(|it| it.committed_membership_config.clone());
        let (roll, voters) = (Roll::of(&membership), to.keys().copied().collect::<BTreeSet<_>>());
        if roll.voters != from && roll.voters != voters {
            return Ok(Progress::Superseded);
        }
        if voters.is_empty() {
            let why = format_args!("group {} would have no replica left", self.target.group);
            return Err(ErrorKind::Invalid.because(why).into());
        }
        let is_filled = |id| {
            let matched =
                self.metrics(|it| it.replication.as_ref().and_then(|all| *all.get(id)?));
            *id == self.target.replica || matched.is_some_and(|it| it.index >= roll.index)
        };
        let mut learners: BTreeSet<_> = roll.members.keys().copied().collect();
        learners.retain(|id| !voters.contains(id) && membership.voter_ids().all(|it| it != *id));
        let (step, progress) = if voters.iter().any(|id| !roll.members.contains_key(id)) {
            (ChangeMembers::AddNodes(to), Progress::UnderWay)
        } else if !voters.difference(&roll.voters).all(is_filled) {
            let silent = voters.difference(&roll.voters).find(|&&id| self.contacts.is_silent(id));
            return Ok(silent.map_or(Progress::UnderWay, |&id| Progress::Unreached(id)));
        } else if voters != roll.voters || membership.get_joint_config().len() > 1 {
            // The new voters are needed from the moment that the change is in the log. One that is
            // being refilled takes entries, but depends on the others for its objects.
            let mut heard = self.located(roll).members;
            heard.retain(|&id, _| voters.contains(&id) && self.has_heard_from(id));
            let is_whole = heard.remove(&self.target.replica).is_some() && !self.state.is_torn();
            let others = self.ask_each(heard, |to| Probe { to, kept: None }).await;
            let others =
                others.into_iter().filter_map(|(_, report)| report).filter(|it| !it.is_torn);
            if 2 * (others.count() + usize::from(is_whole)) <= voters.len() {
                return Ok(Progress::Blocked);
            }
            let steps =
                [ChangeMembers::ReplaceAllVoters(voters), ChangeMembers::RemoveNodes(learners)];
            (ChangeMembers::Batch(steps.into()), Progress::UnderWay)
        } else if voters == from && !learners.is_empty() {
            // Only once, since later learners are those of somebody else's change.
            (ChangeMembers::RemoveNodes(learners), Progress::Done)
        } else {
            return Ok(Progress::Done);
        };
        let unchanged =
            Precondition::LastMembershipLogId { last_membership_log_id: *membership.log_id() };
        let change = async {
            use ClientWriteError::{ChangeMembershipError, PreconditionFailed};
            match self.raft.change_membership_if(step, false, [unchanged]).await {
                Ok(_) => Ok(progress),
                // Another change has got in between, and the next step starts from that.
                Err(RaftError::APIError(ChangeMembershipError(_) | PreconditionFailed(_))) => {
                    Ok(Progress::UnderWay)
                }
                Err(error) => Err(self.call_error(error)),
            }
        };
        self.while_leading(change).await
    }

    pub(super) async fn hand_over(&self, to: ReplicaId) -> Result<(), CallError> {
        if self.call_roll().await?.voters.contains(&to) && to != self.target.replica {
            self.raft.trigger().transfer_leader(to).await.map_err(CallError::lost)?;
        }
        Ok(())
    }
}
