//! How openraft reaches a group's other replicas.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;

use futures_util::Stream;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, RaftNetworkFactory, RaftNetworkV2, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use parking_lot::Mutex;

use super::batching::{Rest, batch};
use super::contact::Contacts;
use super::eligibility::Eligibility;
use crate::model::raft::{self, Types};
use crate::model::{Address, GroupId, ReplicaId, Room};
use crate::state::SnapshotData;
use crate::wire::calls::{Append, Credentials, Fill, PreVote, Report, TakeOver, Target, Vote};
use crate::wire::{Call, CallError, Peers};

#[derive(Clone)]
pub(super) struct Network {
    pub(super) peers: Arc<Peers>,
    pub(super) group: GroupId,
    pub(super) followers: Arc<Followers>,
    pub(super) eligibility: Arc<Eligibility>,
    pub(super) contacts: Arc<Contacts>,
    pub(super) rest: Rest,
}

pub(super) struct Link {
    network: Network,
    to: Target,
    address: Address,
    /// Whether the last append got through, so that the next needs no credentials.
    is_known: bool,
    is_for_heartbeats: bool,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, replica: ReplicaId, address: &Address) -> Link {
        let to = Target { group: self.group, replica };
        let (network, address) = (self.clone(), address.clone());
        Link { network, to, address, is_known: false, is_for_heartbeats: false }
    }

    async fn new_heartbeat_client(&mut self, replica: ReplicaId, address: &Address) -> Link {
        self.contacts.note(replica);
        Link { is_for_heartbeats: true, ..self.new_client(replica, address).await }
    }
}

impl Link {
    /// A connection to a silent node breaks by itself.
    async fn call<C: Call>(&self, call: C) -> Result<C::Reply, Unreachable<Types>> {
        let reply = async {
            self.network.eligibility.require_current()?;
            let peers = &self.network.peers;
            peers.call(&peers.locations.of(self.to.replica, &self.address), &call).await
        };
        reply.await.map_err(|failure| Unreachable::new(&failure))
    }

    /// Does not begin `work` for a follower that answers no heartbeats, and ends it if that stops.
    async fn while_in_contact<T>(
        &self,
        work: impl Future<Output = Result<T, Unreachable<Types>>>,
    ) -> Result<T, Unreachable<Types>> {
        tokio::select! {
            biased;
            () = self.network.contacts.silence_of(self.to.replica), if !self.is_for_heartbeats => {
                Err(Unreachable::new(&CallError::lost("it answers no heartbeats")))
            }
            outcome = work => outcome,
        }
    }

    fn credentials(&self) -> Credentials {
        self.network.eligibility.credentials()
    }
}

type Reply<T> = Result<T, RPCError<Types>>;

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Reply<AppendResult<Types>> {
        // The log can be purged only while no append is under way.
        if request.entries.iter().any(raft::is_unreadable) {
            return Err(Unreachable::new(&CallError::lost("an entry for it is unreadable")).into());
        }
        let credentials = (!mem::take(&mut self.is_known)).then(|| self.credentials());
        let digest = self.network.eligibility.digest();
        let call = self.call(Append { to: self.to, request, credentials, digest });
        let (response, room) = self.while_in_contact(call).await?;
        self.is_known = true;
        self.network.contacts.note(self.to.replica);
        self.network.followers.note_room(self.to.replica, room);
        Ok(response.into())
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Reply<BoxStream<'s, Reply<AppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let fewer = batch(requests, self.network.rest.clone());
        stream_append_sequential(self, Box::pin(fewer), option)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Reply<VoteResponse<Types>> {
        self.network.eligibility.rollbacks.note_activity();
        Ok(self.call(Vote { to: self.to, request, credentials: self.credentials() }).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Reply<VoteResponse<Types>> {
        self.network.eligibility.require_may_campaign().map_err(|why| Unreachable::new(&why))?;
        Ok(self.call(PreVote { to: self.to, request, credentials: self.credentials() }).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Reply<TransferLeaderResponse<Types>> {
        Ok(self.call(TakeOver { to: self.to, request }).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: raft::Vote,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let fill = async {
            // The log is not kept for a node that is down.
            self.call(Report {}).await?;
            let _fill = self.network.followers.start_fill();
            let (meta, credentials) = (snapshot.meta, self.credentials());
            self.call(Fill { to: self.to, vote, meta, credentials }).await
        };
        tokio::select! {
            reply = self.while_in_contact(fill) => Ok(reply?),
            closed = cancel => Err(closed.into()),
        }
    }
}

/// What a leader's links learn of the other replicas, for the rest of the node.
#[derive(Default)]
pub(super) struct Followers {
    rooms: Mutex<HashMap<ReplicaId, Room>>,
    /// It has one more owner for each that is being filled.
    fills: Arc<()>,
}

impl Followers {
    /// As of its last answer.
    pub(super) fn room_of(&self, replica: ReplicaId) -> Option<Room> {
        self.rooms.lock().get(&replica).copied()
    }

    fn note_room(&self, replica: ReplicaId, room: Room) {
        self.rooms.lock().insert(replica, room);
    }

    /// Such a replica will need the entries that follow.
    pub(super) fn is_any_being_filled(&self) -> bool {
        Arc::strong_count(&self.fills) > 1
    }

    /// The fill lasts until the result is dropped.
    fn start_fill(&self) -> impl Send + use<> {
        self.fills.clone()
    }
}
