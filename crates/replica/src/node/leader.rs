//! What a leader does for clients.

use std::time::Duration;

use bluestore::{Bytes, ErrorKind as StoreError, ReadReply, WriteRequest};
use openraft::errors::{ClientWriteError, ForwardReason, RaftError};
use openraft::raft::linearizable_read::LinearizerOption;
use tokio::time::sleep;

use super::replica::Replica;
use crate::blocking::blocking;
use crate::error::{ErrorKind, Result};
use crate::model::raft::{LogId, Types};
use crate::model::{Command, GroupRead, LogIndex, Outcome, Ticket};
use crate::state::{Answer, ApplyError};
use crate::storage::is_damage;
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
