//! The other replicas of a group, as a source for what this one lacks or has damaged.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bluestore::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::model::raft::{Entry, LeaderId, LogId, Members};
use crate::model::{Address, Basis, LogIndex, Part, SnapshotId, Window};
use crate::wire::calls::{CopyBlocks, CopyEntry, CopyState, CopyWindow, Target};
use crate::wire::{CallError, Peers};

/// How long a peer may take to get as far as this replica.
const TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct GroupPeers {
    peers: Arc<Peers>,
    own: Target,
    members: Mutex<Members>,
}

#[derive(Clone)]
pub(crate) struct Peer {
    target: Target,
    address: Address,
}

impl GroupPeers {
    pub(crate) fn new(peers: Arc<Peers>, own: Target) -> Arc<Self> {
        Arc::new(Self { peers, own, members: Mutex::default() })
    }

    pub(crate) fn set_members(&self, members: Members) {
        *self.members.lock() = members;
    }

    /// In random order, so that copying spreads.
    fn all(&self) -> Vec<Peer> {
        let members = self.peers.locations.of_all(&self.members.lock()).into_iter();
        let peer = |(replica, address)| Peer { target: Target { replica, ..self.own }, address };
        let mut peers: Vec<_> =
            members.filter(|(id, _)| *id != self.own.replica).map(peer).collect();
        fastrand::shuffle(&mut peers);
        peers
    }

    /// Goes round the peers until one has what `fetch` wants. Else it gives the last one's reason.
    pub(crate) async fn first<T, F: Future<Output = Result<T, CallError>>>(
        &self,
        fetch: impl Fn(Peer) -> F,
    ) -> Result<T, CallError> {
        let (deadline, mut failure) =
            (Instant::now() + TIMEOUT, CallError::lost("there is no other"));
        loop {
            let peers = self.all();
            let is_last_round = peers.is_empty() || Instant::now() >= deadline;
            for peer in peers {
                match fetch(peer).await {
                    Err(reason) => failure = reason,
                    found => return found,
                }
            }
            if is_last_round {
                return Err(failure);
            }
            sleep(PAUSE).await;
        }
    }

    pub(crate) async fn entry(&self, id: LogId) -> Option<Entry> {
        let ask = |Peer { target: to, address }| async move {
            self.peers.call(&address, &CopyEntry { to, id }).await
        };
        self.first(ask).await.ok()
    }

    /// Each one's window of the `Repair` at this index, as they come.
    pub(crate) fn windows(&self, index: LogIndex) -> impl Stream<Item = Window> {
        let ask = move |Peer { target: to, address }| async move {
            timeout(TIMEOUT, self.peers.call(&address, &CopyWindow { to, index })).await.ok()?.ok()
        };
        FuturesUnordered::from_iter(self.all().into_iter().map(ask)).filter_map(std::future::ready)
    }

    pub(crate) async fn state(
        &self,
        peer: &Peer,
        basis: Basis,
        at_least: Option<LogId>,
        under: Option<LeaderId>,
    ) -> Result<impl Stream<Item = Result<Part, CallError>> + use<>, CallError> {
        self.peers
            .stream(&peer.address, &CopyState { to: peer.target, basis, at_least, under })
            .await
    }

    pub(crate) async fn blocks(
        &self,
        peer: &Peer,
        snapshot: SnapshotId,
        object: Bytes,
        ranges: Vec<Range<u64>>,
    ) -> Result<Vec<Window>, CallError> {
        self.peers
            .call(&peer.address, &CopyBlocks { to: peer.target, snapshot, object, ranges })
            .await
    }
}
