//! What a leader does for whoever manages the cluster.

use openraft::ChangeMembers;
use openraft::errors::{ClientWriteError, RaftError};

use super::replica::Replica;
use crate::error::ErrorKind;
use crate::model::{Address, ReplicaId};
use crate::wire::Miss;
use crate::wire::calls::{Progress, Roll};

type Step = ChangeMembers<ReplicaId, Address>;

impl Replica {
    pub(super) async fn call_roll(&self) -> Result<Roll, Miss> {
        self.catch_up().await?;
        let roll = self.metrics(|metrics| Roll::of(&metrics.committed_membership_config));
        // One that has been removed leads for a moment more, and must not be released in it.
        if roll.members.contains_key(&self.target.replica) {
            Ok(roll)
        } else {
            Err(self.elsewhere())
        }
    }

    /// A new member first learns without a vote. It gets one when it has the entry that added it,
    /// so the group never waits for a replica that is still being filled.
    pub(super) async fn reshape(
        &self,
        add: Option<(ReplicaId, Address)>,
        remove: Option<ReplicaId>,
    ) -> Result<Progress, Miss> {
        let roll = self.call_roll().await?;
        let mut voters = roll.voters.clone();
        voters.retain(|&voter| Some(voter) != remove);
        if let Some((new, address)) = add {
            if !roll.members.contains_key(&new) {
                return self.step(Step::AddNodes([(new, address)].into())).await;
            }
            let matched =
                self.metrics(|it| it.replication.as_ref().and_then(|all| *all.get(&new)?));
            if voters.insert(new) && matched.is_none_or(|id| id.index < roll.index) {
                return Ok(Progress::UnderWay);
            }
        }
        if voters.is_empty() {
            let why = format_args!("group {} would have no replica left", self.target.group);
            return Err(ErrorKind::Invalid.because(why).into());
        }
        let is_joint = self.metrics(|it| it.membership_config.get_joint_config().len() > 1);
        if voters != roll.voters || is_joint {
            // The new voters are needed from the moment that the change is in the log.
            if 2 * voters.iter().filter(|&&voter| self.has_heard_from(voter)).count()
                <= voters.len()
            {
                return Ok(Progress::Blocked);
            }
            return self.step(Step::ReplaceAllVoters(voters)).await;
        }
        let learners = roll.members.into_keys().filter(|member| !voters.contains(member));
        match learners.collect::<std::collections::BTreeSet<_>>() {
            none if none.is_empty() => Ok(Progress::Done),
            learners => self.step(Step::RemoveNodes(learners)).await,
        }
    }

    async fn step(&self, step: Step) -> Result<Progress, Miss> {
        let change = async {
            match self.raft.change_membership(step, false).await {
                // Another change has got in between, and the next step starts from that.
                Ok(_) | Err(RaftError::APIError(ClientWriteError::ChangeMembershipError(_))) => {
                    Ok(Progress::UnderWay)
                }
                Err(error) => Err(self.miss(error)),
            }
        };
        self.while_leading(change).await
    }

    pub(super) async fn hand_over(&self, to: ReplicaId) -> Result<(), Miss> {
        if self.call_roll().await?.voters.contains(&to) && to != self.target.replica {
            self.raft.trigger().transfer_leader(to).await.map_err(Miss::lost)?;
        }
        Ok(())
    }
}
