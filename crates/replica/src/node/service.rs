//! Takes each call to whoever answers it.

use std::sync::Arc;

use super::host::Host;
use crate::error::ErrorKind;
use crate::model::GroupId;
use crate::wire::calls::{
    self, Append, CallRoll, CheckReplica, Commit, CompareHash, CopyEntry, CopyState, CopyWindow,
    Fill, Found, Gossip, HandOver, Locate, Position, PreVote, Probe, Read, Release, Report,
    Reshape, SwapMaps, TakeOver, Vote,
};
use crate::wire::{Call, CallError, Incoming, Replies, Service};

/// The first arm whose call has the request's path gives the reply.
macro_rules! answer {
    ($incoming:ident: $($name:path { $($field:ident),* } => $reply:expr,)*) => {
        $(if $incoming.path() == <$name>::PATH {
            return Box::pin($incoming.reply(|call: $name| async move {
                $(let $field = call.$field;)*
                let _ = call;
                $reply
            })).await;
        })*
    };
}

impl Service for Host {
    async fn answer(self: Arc<Self>, incoming: Incoming) -> Result<Replies, CallError> {
        match self.node.halt.outcome() {
            Some(Ok(())) => return Err(CallError::lost("the node is shutting down")),
            Some(Err(failure)) => return Err(CallError::lost(failure)),
            None => self.check(&incoming.header)?,
        }
        answer! { incoming:
            Append { to, request, credentials, digest } => {
                self.replica(to)?.append(request, credentials, digest).await
            },
            Commit { group, ticket, change } => self.of_group(group)?.commit(ticket, change).await,
            Read { group, request, lease } => {
                self.of_group(group)?.read_as_leader(request, lease).await
            },
            Position { group } => self.of_group(group)?.catch_up().await,

            Vote { to, request, credentials } => {
                let replica = self.replica(to)?;
                replica.eligibility.admit_candidate(&request, credentials)?;
                replica.raft.vote(request).await.map_err(CallError::lost)
            },
            PreVote { to, request, credentials } => {
                let replica = self.replica(to)?;
                replica.eligibility.admit_candidate(&request, credentials)?;
                replica.raft.pre_vote(request).await.map_err(CallError::lost)
            },
            TakeOver { to, request } => {
                let replica = self.replica(to)?;
                replica.eligibility.require_current()?;
                replica.raft.handle_transfer_leader(request).await.map_err(CallError::lost)
            },
            Fill { to, vote, meta, credentials } => {
                self.replica(to)?.fill(vote, meta, credentials).await
            },
            Probe { to, kept } => Ok(self.replica(to)?.log_report(kept)),
            CompareHash { to, index } => Ok(self.replica(to)?.eligibility.digest_for(index)),
            Gossip { lineages } => {
                // Without that, the node has no id to answer under.
                self.of_group(GroupId::ROSTER)?;
                Ok(self.node.rollbacks.answer(lineages).await)
            },
            CopyWindow { to, index } => self.replica(to)?.state.window_of(index).ok_or_else(lacks),
            CopyEntry { to, id } => self.replica(to)?.log.intact_entry(id).await.ok_or_else(lacks),

            Report {} => self.report(),
            CallRoll { group } => self.of_group(group)?.call_roll().await,
            Locate { nodes } => Ok(self.locate(nodes)?),
            SwapMaps { own, known } => Ok(self.answer_swap(own, &known)),
            Reshape { group, from, to } => self.of_group(group)?.reshape(from, to).await,
            CheckReplica { replica, kept } => {
                self.of_group(replica.group)?.standing_of(replica.replica, kept).await
            },
            HandOver { group, to } => self.of_group(group)?.hand_over(to).await,
            Found { address, shape } => whole(async move { self.found(address, shape).await }).await,
            calls::Host { charter, group } => {
                whole(async move { self.host(charter, group).await }).await
            },
            Release { group } => whole(async move { self.release(group).await }).await,
        }
        if incoming.path() == CopyState::PATH {
            let copy = |CopyState { to, at_least, under }| async move {
                self.replica(to)?.copy_state(at_least, under).await
            };
            return incoming.stream(copy).await;
        }
        Err(ErrorKind::Invalid
            .because("it does not know this call, which may be another release's")
            .into())
    }
}

/// Runs `work` to its end, even if the caller hangs up.
async fn whole<T: Send + 'static>(
    work: impl Future<Output = Result<T, CallError>> + Send + 'static,
) -> Result<T, CallError> {
    tokio::spawn(work).await.map_err(CallError::lost)?
}

fn lacks() -> CallError {
    CallError::lost("it does not have that")
}
