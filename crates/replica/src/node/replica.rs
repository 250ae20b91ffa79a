//! One running replica: a Raft instance over its log and its state.

use std::io;
use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use openraft::{Instant, Raft, RaftMetrics, ServerState};

use super::context::Context;
use super::network::{LogPin, Network};
use crate::blocking::blocking;
use crate::mates::Mates;
use crate::model::raft::Types;
use crate::state::{Machine, State};
use crate::storage::{Log, Record};
use crate::wire::calls::{ReplicaReport, Roll, Target};

pub(super) struct Replica {
    pub(super) node: Arc<Context>,
    pub(super) target: Target,
    pub(super) raft: Raft<Types, Machine>,
    pub(super) log: Log,
    pub(super) state: Arc<State>,
    pub(super) mates: Arc<Mates>,
    pub(super) pin: LogPin,
}

impl Replica {
    /// Makes its collections, which are scratch until the directory has the record.
    pub(super) async fn create(node: &Arc<Context>, record: Record) -> io::Result<Self> {
        let (store, same) = (node.directory.store().clone(), record.clone());
        blocking(move || {
            Log::create(&store, &same.log()).and_then(|()| State::create(&store, &same))
        })
        .await?;
        Self::open(node, record).await
    }

    pub(super) async fn open(node: &Arc<Context>, record: Record) -> io::Result<Self> {
        let target = Target { group: record.group, replica: record.replica };
        let mates = Mates::new(node.peers.clone(), target);
        let (directory, same) = (node.directory.clone(), mates.clone());
        let load = move || {
            let log = Log::open(directory.store().clone(), record.log(), same)?;
            io::Result::Ok((log, Arc::new(State::open(directory, record)?)))
        };
        let ((log, state), pin) = (blocking(load).await?, LogPin::default());

        let network = Network { peers: node.peers.clone(), group: target.group, pin: pin.clone() };
        let (config, machine) =
            (node.raft_config.clone(), Machine::new(state.clone(), mates.clone()));
        let raft = Raft::new(target.replica, config, network, log.clone(), machine).await;
        let raft = raft.map_err(io::Error::other)?;
        Ok(Self { node: node.clone(), target, raft, log, state, mates, pin })
    }

    pub(super) fn metrics<T>(&self, look: impl FnOnce(&RaftMetrics<Types>) -> T) -> T {
        look(&self.raft.metrics().borrow_watched())
    }

    /// Whether it leads, and has lately heard from a majority.
    pub(super) fn leads(&self) -> bool {
        self.metrics(|metrics| {
            let heard = metrics.last_quorum_acked.as_ref();
            metrics.state == ServerState::Leader
                && heard.is_some_and(|then| then.elapsed() < self.node.config.lease())
        })
    }

    /// The newest membership in its log, committed or not.
    pub(super) fn roll(&self) -> Roll {
        self.metrics(|metrics| Roll::of(&metrics.membership_config))
    }

    pub(super) fn report(&self) -> ReplicaReport {
        let applied = self.metrics(|metrics| metrics.last_applied.map(|id| id.index));
        ReplicaReport { target: self.target, leads: self.leads(), applied, roll: self.roll() }
    }
}
