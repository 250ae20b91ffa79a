//! What a leader does for clients, and for whoever manages the cluster.

use std::time::Duration;

use bluestore::{Bytes, ErrorKind as StoreError, ReadReply, WriteRequest};
use openraft::ChangeMembers;
use openraft::errors::{ClientWriteError, ForwardReason, RaftError};
use openraft::raft::linearizable_read::LinearizerOption;
use tokio::time::sleep;

use super::replica::Replica;
use crate::blocking::blocking;
use crate::error::{ErrorKind, Result};
use crate::model::raft::{LogId, Types};
use crate::model::{Address, Command, GroupRead, LogIndex, Outcome, ReplicaId, Ticket};
use crate::state::{Answer, ApplyError};
use crate::storage::is_damage;
use crate::wire::CallError;
use crate::wire::calls::{Progress, Roll};

impl Replica {
    pub(super) fn elsewhere(&self) -> CallError {
        let (leader, mut members) = (self.metrics(|it| it.current_leader), self.roll().members);
        members.remove(&self.target.replica);
        let leader = leader.and_then(|leader| members.remove(&leader));
        CallError::Elsewhere { leader, others: members.into_values().collect() }
    }

    pub(super) fn call_error(&self, error: RaftError<Types, ClientWriteError<Types>>) -> CallError {
        match error {
            RaftError::APIError(ClientWriteError::ForwardToLeader(_)) => self.elsewhere(),
            error => CallError::lost(error),
        }
    }

    /// Gives up on `work` when this replica is cut off, since Raft would wait until it is back.
    pub(super) async fn while_leading<T>(
        &self,
        work: impl Future<Output = Result<T, CallError>>,
    ) -> Result<T, CallError> {
        let deposed = async {
            sleep(self.node.config.lease()).await;
            while self.has_led_within(self.node.config.patience()) {
                sleep(self.node.config.heartbeat).await;
            }
        };
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = deposed => Err(CallError::lost("it has lost the majority")),
        }
    }

    pub(super) async fn propose(&self, command: Command) -> Result<(LogIndex, Outcome), CallError> {
        let write = async {
            loop {
                match self.raft.client_write(command.clone()).await {
                    // Heartbeats are late, as on a busy link. The client need not send it again.
                    Err(RaftError::APIError(ClientWriteError::ForwardToLeader(forward)))
                        if forward.reason == ForwardReason::LeaseExpired =>
                    {
                        sleep(self.node.config.heartbeat / 4).await
                    }
                    written => return written.map_err(|error| self.call_error(error)),
                }
            }
        };
        self.while_leading(write).await.map(|applied| (applied.log_id.index, applied.data))
    }

    pub(super) async fn commit(
        &self,
        ticket: Ticket,
        change: WriteRequest,
    ) -> Result<(LogIndex, Outcome), CallError> {
        if !self.raft.is_leader() {
            return Err(self.elsewhere());
        }
        let _admitted = self.admit(&change).await?;
        self.propose(Command::Write(ticket, change)).await
    }

    /// Returns once the state has all that any leader has acknowledged so far.
    pub(super) async fn catch_up(&self) -> Result<LogIndex, CallError> {
        Ok(self.confirm_lead().await?.index)
    }

    /// Catches up by asking a majority, and gives an applied entry of this leader's.
    pub(super) async fn confirm_lead(&self) -> Result<LogId, CallError> {
        let anew = LinearizerOption::new(Some(Duration::ZERO), true)
            .with_wait_timeout(self.node.config.patience());
        let confirm = async {
            let barrier =
                self.raft.get_read_linearizer(anew).await.map_err(|_| self.elsewhere())?;
            let state = barrier.await_ready(&self.raft).await.map_err(CallError::lost)?;
            Ok(*state.read_log_id().log_id())
        };
        self.while_leading(confirm).await
    }

    /// For a leader that has caught up.
    pub(super) async fn read(&self, request: GroupRead) -> Result<ReadReply, CallError> {
        let mut repaired = None;
        loop {
            let (state, request) = (self.state.clone(), request.clone());
            let error = match blocking(move || state.read(request)).await {
                Some(Ok(Answer::Reply(reply))) => return Ok(reply),
                Some(Ok(Answer::Unidentified(object))) => {
                    let _admitted = self.admit_incarnation(&object)?;
                    self.propose(Command::Identify { object }).await?;
                    continue;
                }
                Some(Err(ApplyError::Refused(error))) => return Err(error.into()),
                Some(Err(ApplyError::Failed(error))) => error,
                None => return Err(CallError::lost("it is replacing its damaged copy")),
            };
            let place = self.place_of(&error)?;
            if repaired.replace(place.clone()) == Some(place.clone()) {
                let why = format_args!("{error}, and no other replica could repair it");
                return Err(ErrorKind::Damaged.because(why).into());
            }
            self.propose(Command::Repair { object: place.0, offset: place.1 }).await?;
        }
    }

    /// The object and the offset that are damaged. For any other failure the node stops.
    pub(super) fn place_of(&self, error: &bluestore::Error) -> Result<(Bytes, u64), CallError> {
        let object = error.object().map(Bytes::copy_from_slice).filter(|_| is_damage(error));
        match (error.kind(), object) {
            (StoreError::Checksum { offset, .. }, Some(object)) => Ok((object, *offset)),
            (_, Some(object)) => Ok((object, 0)),
            // This replica has been released meanwhile.
            (StoreError::NoSuchCollection, _) => Err(self.elsewhere()),
            _ => Err(self.node.fail(error)),
        }
    }
}

type Step = ChangeMembers<ReplicaId, Address>;

impl Replica {
    pub(super) async fn call_roll(&self) -> Result<Roll, CallError> {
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
    ) -> Result<Progress, CallError> {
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

    async fn step(&self, step: Step) -> Result<Progress, CallError> {
        let change = async {
            match self.raft.change_membership(step, false).await {
                // Another change has got in between, and the next step starts from that.
                Ok(_) | Err(RaftError::APIError(ClientWriteError::ChangeMembershipError(_))) => {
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
