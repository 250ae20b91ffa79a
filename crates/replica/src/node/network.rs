//! How openraft reaches a group's other replicas.

use std::sync::Arc;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, RaftNetworkFactory, RaftNetworkV2};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;

use crate::model::raft::{self, Types};
use crate::model::{Address, GroupId, ReplicaId};
use crate::state::SnapshotData;
use crate::wire::calls::{Append, Fill, PreVote, Report, TakeOver, Target, Vote};
use crate::wire::{Call, Peers};

/// Held while a replica is being filled, since it will need the entries that follow.
#[derive(Clone, Default)]
pub(super) struct LogPin(Arc<()>);

impl LogPin {
    pub(super) fn is_held(&self) -> bool {
        Arc::weak_count(&self.0) > 0
    }

    fn hold(&self) -> impl Send + use<> {
        Arc::downgrade(&self.0)
    }
}

#[derive(Clone)]
pub(super) struct Network {
    pub(super) peers: Arc<Peers>,
    pub(super) group: GroupId,
    pub(super) pin: LogPin,
}

pub(super) struct Link {
    network: Network,
    to: Target,
    address: Address,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, replica: ReplicaId, address: &Address) -> Link {
        let to = Target { group: self.group, replica };
        Link { network: self.clone(), to, address: address.clone() }
    }
}

impl Link {
    /// It has no time limit. A connection to a silent node breaks by itself.
    async fn call<C: Call>(&self, call: C) -> Result<C::Reply, Unreachable<Types>> {
        self.network.peers.call(&self.address, &call).await.map_err(|miss| Unreachable::new(&miss))
    }
}

type Reply<T> = Result<T, RPCError<Types>>;

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Reply<AppendEntriesResponse<Types>> {
        Ok(self.call(Append { to: self.to, request }).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Reply<VoteResponse<Types>> {
        Ok(self.call(Vote { to: self.to, request }).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Reply<VoteResponse<Types>> {
        Ok(self.call(PreVote { to: self.to, request }).await?)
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
            let _pin = self.network.pin.hold();
            Ok(self.call(Fill { to: self.to, vote, meta: snapshot.meta }).await?)
        };
        tokio::select! {
            reply = fill => reply,
            closed = cancel => Err(closed.into()),
        }
    }
}
