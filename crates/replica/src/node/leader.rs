//! What a leader does for clients.

use std::time::Duration;

use bluestore::ReadReply;
use openraft::errors::{ClientWriteError, ForwardReason, RaftError};
use openraft::raft::linearizable_read::LinearizerOption;
use tokio::time::sleep;

use super::repair::beyond_repair;
use super::replica::Replica;
use crate::blocking::blocking;
use crate::error::{Error, Result};
use crate::model::raft::{LeaderId, LogId, Types};
use crate::model::{Change, Command, GroupRead, Lease, LogIndex, Outcome, Ticket};
use crate::state::{Answer, ApplyError};
use crate::wire::CallError;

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
        change: Change,
    ) -> Result<(LogIndex, Outcome), CallError> {
        if !self.raft.is_leader() {
            return Err(self.elsewhere());
        }
        // Admission goes by the state, which must have what earlier leaders have committed.
        let applied = self.state.summary().applied();
        if applied.map(|id| id.leader_id) != self.log.vote().map(|vote| vote.leader_id) {
            self.catch_up().await?;
        }
        if self.state.is_torn() {
            return Err(CallError::lost("it is being refilled"));
        }
        let (_admitted, _charged) = (self.admit(&change).await?, self.charge(&change).await?);
        self.require_intact(&change).await?;
        self.propose(Command::Change(ticket, change)).await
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

/// Reads under a [lease](super::lease).
impl Replica {
    /// Also gives this leader's id, if it had to ask a majority. That starts a new lease.
    pub(super) async fn read_as_leader(
        &self,
        request: GroupRead,
        lease: Option<Lease>,
    ) -> Result<(Result<ReadReply, Error>, Option<LeaderId>), CallError> {
        let confirmed = match self.catch_up_under(lease).await {
            Some(()) => None,
            None => Some(self.confirm_lead().await?.leader_id),
        };
        match self.read(request).await {
            Err(CallError::Refused(error)) => Ok((Err(error), confirmed)),
            reply => Ok((Ok(reply?), confirmed)),
        }
    }

    /// Like [`catch_up`](Self::catch_up), if the lease is valid.
    async fn catch_up_under(&self, lease: Option<Lease>) -> Option<()> {
        let lease = lease.filter(|_| self.node.config.lease_reads)?;
        let term = self.promises.term_of(lease)?;
        let option = LinearizerOption::new(Some(term), false).with_wait_timeout(Duration::ZERO);
        let barrier = self.raft.get_local_read_linearizer(option).await.ok()?;
        let ready = async { barrier.await_ready(&self.raft).await.map_err(CallError::lost) };
        let state = self.while_leading(ready).await.ok()?;
        (state.noop_log_id().leader_id == lease.leader).then_some(())
    }
}
