//! The replicas that run on this node, and the cluster that it is in. They always match the
//! directory.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinHandle;

use super::context::Context;
use super::local_map::LocalMap;
use super::replica::Replica;
use super::upkeep;
use crate::blocking::blocking;
use crate::error::{ErrorKind, Result};
use crate::model::raft::Members;
use crate::model::{
    Address, Charter, ClusterId, GroupId, LogIndex, NodeId, ReplicaId, Routes, Shape,
};
use crate::storage::{Record, Scratch};
use crate::wire::calls::{NodeReport, Target};
use crate::wire::{CallError, Header, Tls};

const SHUTDOWN_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(5);

pub(super) struct Host {
    pub(super) node: Arc<Context>,
    pub(super) map: LocalMap,
    charter: Mutex<Option<Charter>>,
    running: Mutex<BTreeMap<GroupId, Running>>,
    /// Held while a replica is added or removed.
    changing: tokio::sync::Mutex<()>,
}

struct Running {
    replica: Arc<Replica>,
    upkeep: JoinHandle<()>,
}

impl Running {
    async fn stop(self) {
        self.upkeep.abort();
        drop(self.upkeep.await);
        // It may be waiting for a state machine that is copying a whole state.
        drop(tokio::time::timeout(SHUTDOWN_TIMEOUT, self.replica.raft.shutdown()).await);
    }
}

impl Host {
    pub(super) fn new(node: Context, charter: Option<Charter>) -> Self {
        node.peers.set_cluster(charter.as_ref().map(|charter| charter.id));
        let (map, running, changing) = Default::default();
        Self { node: node.into(), map, charter: charter.into(), running, changing }
    }

    /// Starts the replicas that the directory has.
    pub(super) async fn start(&self) -> io::Result<()> {
        if let Some(charter) = self.charter() {
            let directory = self.node.directory.clone();
            for record in blocking(move || directory.records()).await?.into_values() {
                self.run(Replica::open(&self.node, record).await?, charter.shape);
            }
        }
        self.find_own_address().await
    }

    pub(super) async fn stop(&self) {
        let running = std::mem::take(&mut *self.running.lock());
        futures_util::future::join_all(running.into_values().map(Running::stop)).await;
        self.node.rollbacks.clone().save().await;
    }

    /// Keeps the ledger and the other nodes up to date. It never ends.
    pub(super) async fn gossip(&self) {
        let Context { config, peers, rollbacks, .. } = &*self.node;
        loop {
            let nodes = self.nodes();
            let has_peers = nodes.len() > 1;
            rollbacks.gossip(peers, nodes, config.lease()).await;
            if has_peers {
                self.node.watchdog.watch(rollbacks.clone().save()).await;
            }
            tokio::time::sleep(config.gossip_interval()).await;
        }
    }

    pub(super) fn id(&self) -> Option<NodeId> {
        self.get(GroupId::ROSTER).map(|roster| roster.target.replica)
    }

    pub(super) fn nodes(&self) -> Members {
        self.get(GroupId::ROSTER).map(|roster| roster.roll().members).unwrap_or_default()
    }

    fn run(&self, replica: Replica, shape: Shape) {
        let replica = Arc::new(replica);
        self.node.rollbacks.add_replica(replica.target);
        let upkeep = tokio::spawn(upkeep::run(replica.clone(), shape));
        self.running.lock().insert(replica.target.group, Running { replica, upkeep });
    }

    pub(super) fn charter(&self) -> Option<Charter> {
        self.charter.lock().clone()
    }

    fn set_charter(&self, charter: Option<Charter>) {
        self.node.peers.set_cluster(charter.as_ref().map(|charter| charter.id));
        *self.charter.lock() = charter;
    }

    pub(super) fn check(&self, header: &Header) -> Result<()> {
        let (own, meant) = (&self.node.config.cluster, &header.name);
        let id = self.charter.lock().as_ref().map(|charter| charter.id);
        let why = match id.zip(header.id) {
            _ if own != meant => format!("it belongs to the cluster {own}, not to {meant}"),
            Some((id, meant)) if id != meant => {
                format!("it belongs to another cluster named {own}")
            }
            _ => return Ok(()),
        };
        Err(ErrorKind::WrongCluster.because(why))
    }

    /// In the order of their groups.
    pub(super) fn replicas(&self) -> Vec<Arc<Replica>> {
        self.running.lock().values().map(|running| running.replica.clone()).collect()
    }

    pub(super) fn get(&self, group: GroupId) -> Option<Arc<Replica>> {
        self.running.lock().get(&group).map(|running| running.replica.clone())
    }

    /// Without one, the caller is sent to the nodes that have.
    pub(super) fn of_group(&self, group: GroupId) -> Result<Arc<Replica>, CallError> {
        let others = || {
            let Routes { nodes, mut groups } = self.routes();
            groups.remove(&group).unwrap_or_else(|| nodes.into_iter().collect())
        };
        self.get(group).ok_or_else(|| CallError::Elsewhere { leader: None, others: others() })
    }

    pub(super) fn replica(&self, target: Target) -> Result<Arc<Replica>, CallError> {
        let replica = self.get(target.group).filter(|it| it.target.replica == target.replica);
        replica.ok_or_else(|| CallError::lost("it has no such replica"))
    }

    pub(super) fn report(&self) -> Result<NodeReport, CallError> {
        let Context { config, directory, rollbacks, .. } = &*self.node;
        let own = self.map.own().filter(|(id, _)| Some(*id) == self.id());
        Ok(NodeReport {
            charter: self.charter(),
            address: own.map(|(_, entry)| entry.address),
            domain: config.domain.clone(),
            heal_after: config.heal_after,
            hears: rollbacks.heard(),
            room: self.node.room()?,
            health: directory.store().health(),
            is_hung: self.node.watchdog.is_hung(),
            replicas: self.replicas().iter().map(|replica| replica.report()).collect(),
            certificate_expiry: config.tls.as_ref().and_then(Tls::expiry),
        })
    }

    pub(super) async fn found(&self, address: Address, shape: Shape) -> Result<(), CallError> {
        let _changing = self.changing.lock().await;
        shape.check()?;
        if self.charter().is_some() {
            return Err(ErrorKind::Invalid.because("it is in a cluster already").into());
        }
        let name = self.node.config.cluster.clone();
        let found = async {
            let mut replicas = Vec::new();
            for group in shape.all_groups() {
                let replica = Replica::create(&self.node, Record::new(group)).await?;
                let alone = BTreeMap::from([(replica.target.replica, address.clone())]);
                replica.raft.initialize(alone).await.map_err(io::Error::other)?;
                // Then its membership is durable.
                let wait = replica.raft.wait(None);
                wait.applied_index_at_least(Some(1), "founding").await.map_err(io::Error::other)?;
                replicas.push(replica);
            }
            self.enter(Charter { name, id: ClusterId::random(), shape }, replicas).await
        };
        found.await.map_err(|error| self.node.fail(error))
    }

    pub(super) async fn host(
        &self,
        charter: Charter,
        group: GroupId,
    ) -> Result<ReplicaId, CallError> {
        let _changing = self.changing.lock().await;
        self.check(&Header { name: charter.name.clone(), id: Some(charter.id) })?;
        charter.shape.check()?;
        if let Some(replica) = self.get(group) {
            return Ok(replica.target.replica);
        }
        if self.charter().is_none() && group != GroupId::ROSTER {
            return Err(ErrorKind::WrongCluster.because("it is in no cluster").into());
        }
        let record = Record::new(group);
        let (id, replica) = (record.replica, Replica::create(&self.node, record).await);
        let entered = async { self.enter(charter, vec![replica?]).await }.await;
        entered.map(|()| id).map_err(|error| self.node.fail(error))
    }

    async fn enter(&self, charter: Charter, replicas: Vec<Replica>) -> io::Result<()> {
        let records: Vec<_> = replicas.iter().map(|replica| replica.state.record()).collect();
        let (directory, same) = (self.node.directory.clone(), charter.clone());
        blocking(move || directory.join(&same, &records)).await?;
        replicas.into_iter().for_each(|replica| self.run(replica, charter.shape));
        self.set_charter(Some(charter));
        Ok(())
    }

    /// Removes a replica that the membership committed at `as_of` lacks.
    pub(super) async fn remove(&self, target: Target, as_of: LogIndex) -> Result<(), CallError> {
        let _changing = self.changing.lock().await;
        let Ok(replica) = self.replica(target) else { return Ok(()) };
        let (roll, is_roster) = (replica.roll(), target.group == GroupId::ROSTER);
        let is_back = roll.index > as_of && roll.members.contains_key(&target.replica);
        if is_back || (is_roster && self.running.lock().len() > 1) {
            let why = format_args!("its replica of group {} is still in use", target.group);
            return Err(ErrorKind::Invalid.because(why).into());
        }
        let Some(running) = self.running.lock().remove(&target.group) else { return Ok(()) };
        running.stop().await;
        let directory = self.node.directory.clone();
        let remove = move || {
            directory.remove(target.group)?;
            let record = replica.state.record();
            drop(
                [record.log(), record.state]
                    .map(|name| Scratch::new(directory.store().clone(), name)),
            );
            io::Result::Ok(())
        };
        blocking(remove).await.map_err(|error| self.node.fail(error))?;
        self.node.rollbacks.remove_replica(target);
        if is_roster {
            self.set_charter(None);
        }
        Ok(())
    }
}
