//! What a leader does for clients.

use bluestore::{Bytes, ErrorKind as StoreError, ReadReply};
use openraft::ReadPolicy;
use openraft::errors::{ClientWriteError, RaftError};
use tokio::time::sleep;

use super::replica::Replica;
use crate::blocking::blocking;
use crate::error::{ErrorKind, Result};
use crate::model::raft::Types;
use crate::model::{Change, Command, GroupRead, LogIndex, Outcome, Ticket};
use crate::state::Trouble;
use crate::storage::is_damage;
use crate::wire::Miss;

impl Replica {
    pub(super) fn elsewhere(&self) -> Miss {
        let (leader, mut members) = (self.metrics(|it| it.current_leader), self.roll().members);
        members.remove(&self.target.replica);
        let leader = leader.and_then(|leader| members.remove(&leader));
        Miss::Elsewhere { leader, others: members.into_values().collect() }
    }

    pub(super) fn miss(&self, error: RaftError<Types, ClientWriteError<Types>>) -> Miss {
        match error {
            RaftError::APIError(ClientWriteError::ForwardToLeader(_)) => self.elsewhere(),
            error => Miss::lost(error),
        }
    }

    /// Gives up on `work` when this replica is cut off, since Raft would wait until it is back.
    pub(super) async fn while_leading<T>(
        &self,
        work: impl Future<Output = Result<T, Miss>>,
    ) -> Result<T, Miss> {
        let deposed = async {
            sleep(self.node.config.lease()).await;
            while self.leads() {
                sleep(self.node.config.heartbeat).await;
            }
        };
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = deposed => Err(Miss::lost("it has lost the majority")),
        }
    }

    pub(super) async fn propose(&self, command: Command) -> Result<(LogIndex, Outcome), Miss> {
        let write =
            async { self.raft.client_write(command).await.map_err(|error| self.miss(error)) };
        self.while_leading(write).await.map(|applied| (applied.log_id.index, applied.data))
    }

    pub(super) async fn commit(
        &self,
        ticket: Ticket,
        change: Change,
    ) -> Result<(LogIndex, Outcome), Miss> {
        if !self.raft.is_leader() {
            return Err(self.elsewhere());
        }
        let _admitted = self.admit(&change).await?;
        self.propose(Command::Change(ticket, change)).await
    }

    /// Returns once the state has all that any leader has acknowledged so far.
    pub(super) async fn catch_up(&self) -> Result<LogIndex, Miss> {
        let confirm = async {
            let read = self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await;
            read.map(|read| read.index()).map_err(|_| self.elsewhere())
        };
        self.while_leading(confirm).await
    }

    pub(super) async fn read(&self, request: GroupRead) -> Result<ReadReply, Miss> {
        self.catch_up().await?;
        let mut mended = None;
        loop {
            let (state, request) = (self.state.clone(), request.clone());
            let error = match blocking(move || state.read(request)).await {
                Some(Ok(reply)) => return Ok(reply),
                Some(Err(Trouble::Refused(error))) => return Err(error.into()),
                Some(Err(Trouble::Failed(error))) => error,
                None => return Err(Miss::lost("it is replacing its damaged copy")),
            };
            let place = self.place_of(&error)?;
            if mended.replace(place.clone()) == Some(place.clone()) {
                let why = format_args!("{error}, and no other replica could mend it");
                return Err(ErrorKind::Damaged.because(why).into());
            }
            self.propose(Command::Mend { object: place.0, offset: place.1 }).await?;
        }
    }

    /// The object and the offset that are damaged. For any other failure the node stops.
    pub(super) fn place_of(&self, error: &bluestore::Error) -> Result<(Bytes, u64), Miss> {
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
