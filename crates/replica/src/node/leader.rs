//! How a leader commits, and makes sure that it still leads.

use std::time::Duration;

use openraft::errors::{ClientWriteError, ForwardReason, RaftError};
use openraft::raft::linearizable_read::{LinearizeState, LinearizerOption};
use tokio::time::sleep;

use super::replica::Replica;
use crate::model::raft::{LogId, Types};
use crate::model::{Change, Command, LogIndex, Outcome, Ticket};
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
        let (admitted, _charged) = (self.admit(&change).await?, self.charge(&change).await?);
        self.require_intact(&change).await?;
        let applied = self.propose(Command::Change(ticket, change)).await;
        applied.inspect(|&(index, _)| self.release_as_stored(admitted, index))
    }

    /// Returns once the state has all that any leader has acknowledged so far.
    pub(super) async fn catch_up(&self) -> Result<LogIndex, CallError> {
        Ok(self.confirm_lead().await?.index)
    }

    /// Catches up by asking a majority, and gives an applied entry of this leader's.
    pub(super) async fn confirm_lead(&self) -> Result<LogId, CallError> {
        Ok(*self.pass_barrier(Some(Duration::ZERO)).await?.read_log_id().log_id())
    }

    /// Waits until it has applied all that it has committed. A majority must have answered it
    /// within `max_age`, or else within an election timeout.
    pub(super) async fn pass_barrier(
        &self,
        max_age: Option<Duration>,
    ) -> Result<LinearizeState<Types>, CallError> {
        let option =
            LinearizerOption::new(max_age, true).with_wait_timeout(self.node.config.patience());
        let pass = async {
            let barrier = self.raft.get_local_read_linearizer(option).await;
            let barrier = barrier.map_err(|_| self.elsewhere())?;
            barrier.await_ready(&self.raft).await.map_err(CallError::lost)
        };
        self.while_leading(pass).await
    }
}
