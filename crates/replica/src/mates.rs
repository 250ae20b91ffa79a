//! The other replicas of a group, as a source for what this one lacks or has damaged.

use std::sync::Arc;
use std::time::Duration;

use futures_util::Stream;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::model::raft::{Entry, LeaderId, LogId, Members};
use crate::model::{Address, LogIndex, Window};
use crate::wire::calls::{CopyEntry, CopyState, CopyWindow, Part, Target};
use crate::wire::{Call, Miss, Peers};

/// How long a mate may take to get as far as this replica.
const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Mates {
    peers: Arc<Peers>,
    own: Target,
    members: Mutex<Members>,
}

#[derive(Clone)]
pub(crate) struct Mate {
    target: Target,
    address: Address,
}

impl Mates {
    pub(crate) fn new(peers: Arc<Peers>, own: Target) -> Arc<Self> {
        Arc::new(Self { peers, own, members: Mutex::default() })
    }

    pub(crate) fn set_members(&self, members: Members) {
        *self.members.lock() = members;
    }

    /// In random order, so that copying spreads.
    fn all(&self) -> Vec<Mate> {
        let members = self.members.lock().clone().into_iter();
        let mate = |(replica, address)| Mate { target: Target { replica, ..self.own }, address };
        let mut mates: Vec<_> =
            members.filter(|(id, _)| *id != self.own.replica).map(mate).collect();
        fastrand::shuffle(&mut mates);
        mates
    }

    /// Goes round the mates until one has what `fetch` wants. Else it gives the last one's reason.
    pub(crate) async fn first<T, F: Future<Output = Result<T, Miss>>>(
        &self,
        fetch: impl Fn(Mate) -> F,
    ) -> Result<T, Miss> {
        let (deadline, mut miss) = (Instant::now() + PATIENCE, Miss::lost("there is no other"));
        loop {
            let mates = self.all();
            let is_last_round = mates.is_empty() || Instant::now() >= deadline;
            for mate in mates {
                match fetch(mate).await {
                    Err(reason) => miss = reason,
                    found => return found,
                }
            }
            if is_last_round {
                return Err(miss);
            }
            sleep(PAUSE).await;
        }
    }

    async fn ask<C: Call>(&self, call: impl Fn(Target) -> C) -> Option<C::Reply> {
        let ask = |Mate { target, address }| {
            let call = call(target);
            async move { timeout(PATIENCE, self.peers.call(&address, &call)).await.map_err(Miss::lost)? }
        };
        self.first(ask).await.ok()
    }

    pub(crate) async fn entry(&self, id: LogId) -> Option<Entry> {
        self.ask(|to| CopyEntry { to, id }).await
    }

    pub(crate) async fn window(&self, index: LogIndex) -> Option<Window> {
        self.ask(|to| CopyWindow { to, index }).await
    }

    pub(crate) async fn state(
        &self,
        mate: Mate,
        at_least: Option<LogId>,
        under: Option<LeaderId>,
    ) -> Result<impl Stream<Item = Result<Part, Miss>> + use<>, Miss> {
        self.peers.stream(&mate.address, &CopyState { to: mate.target, at_least, under }).await
    }
}
