//! Takes each call to whoever answers it.

use std::sync::Arc;

use super::held::holding;
use super::host::Host;
use crate::error::ErrorKind;
use crate::model::GroupId;
use crate::wire::calls::{
    self, Append, CallRoll, CheckReplica, Commit, CompareHash, Confirm, CopyBlocks, CopyEntry,
    CopyState, CopyWindow, Distrust, Fill, Found, Gossip, HandOver, Locate, Position, PreVote,
    Probe, Read, ReadSnapshot, Release, Repair, Report, Reserve, Reshape, ScrubSlice, SwapMaps,
    TakeOver, TakeSnapshot, Vote,
};
use crate::wire::{Call, CallError, Incoming, Replies, Service};

/// The first arm whose call has the request's path gives the reply.
macro_rules! answer {
    ($incoming:ident.$how:ident: $($name:path { $($field:ident),* } => $reply:expr,)*) => {
        $(if $incoming.path == <$name>::PATH {
            return Box::pin($incoming.$how(|call: $name| async move {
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
        answer! { incoming.reply:
            Append { to, request, credentials, digest } => {
                self.replica(to)?.append(request, credentials, digest).await
            },
            Commit { group, ticket, change } => self.of_group(group)?.commit(ticket, change).await,
            Read { group, request, tenure } => {
                self.of_group(group)?.read_as_leader(request, tenure).await
            },
            Confirm { to, leader } => self.replica(to)?.eligibility.require_follows(leader),
            Position { group } => self.of_group(group)?.confirm_lead().await,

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
                let replica = self.replica(to)?;
                whole(async move { replica.fill(vote, meta, credentials).await }).await
            },
            Probe { to, kept } => Ok(self.replica(to)?.log_report(kept)),
            CompareHash { to, index } => Ok(self.replica(to)?.eligibility.digest_for(index)),
            Gossip { lineages } => {
                // Without that, the node has no id to answer under.
                self.of_group(GroupId::ROSTER)?;
                Ok(self.node.rollbacks.answer(lineages).await)
            },
            ReadSnapshot { to, snapshot, request } => {
                self.replica(to)?.read_snapshot(snapshot, request).await
            },
            CopyBlocks { to, snapshot, object, ranges } => {
                self.replica(to)?.copy_blocks(snapshot, object, ranges).await
            },
            Repair { group, place } => self.of_group(group)?.repair(place).await,
            CopyWindow { to, index } => self.replica(to)?.window_of(index).await.ok_or_else(lacks),
            ScrubSlice { to, index, end } => self.replica(to)?.scrub_slice(index, end).await,
            Distrust { to } => {
                let replica = self.replica(to)?;
                whole(async move { replica.distrust().await }).await
            },
            CopyEntry { to, id } => {
                let replica = self.replica(to)?;
                self.node.watchdog.unless_hung(replica.log.intact_entry(id)).await?.ok_or_else(lacks)
            },

            Report {} => self.report(),
            CallRoll { group } => self.of_group(group)?.call_roll().await,
            Locate { nodes } => Ok(self.locate(nodes)?),
            SwapMaps { own, known } => Ok(self.answer_swap(own, &known)),
            Reshape { group, from, to } => self.of_group(group)?.reshape(from, to).await,
            CheckReplica { replica, kept } => {
                let standing = self.of_group(replica.group)?.standing_of(replica.replica, kept).await?;
                Ok((standing, self.node.rollbacks.lineages(|_| true)))
            },
            HandOver { group, to } => self.of_group(group)?.hand_over(to).await,
            Found { address, shape } => whole(async move { self.found(address, shape).await }).await,
            calls::Host { charter, group } => {
                whole(async move { self.host(charter, group).await }).await
            },
            Release { group } => whole(async move { self.release(group).await }).await,
        }
        answer! { incoming.stream:
            CopyState { to, basis, at_least, under } => {
                self.replica(to)?.copy_state(basis, at_least, under).await
            },
            TakeSnapshot { group, collection } => self.of_group(group)?.take_snapshot(collection).await,
            Reserve { to, bytes, purpose } => Ok(holding((), self.replica(to)?.reserve(bytes, purpose)?)),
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
