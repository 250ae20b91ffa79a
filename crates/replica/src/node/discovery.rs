//! Keeps the node's [`ClusterMap`], so that nodes find each other wherever they listen.

use std::collections::{BTreeMap, BTreeSet};
use std::{io, mem};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::config::Config;
use super::eligibility::Phase;
use super::host::Host;
use super::local_map::Round;
use crate::blocking::blocking;
use crate::error::{ErrorKind, Result};
use crate::model::{Address, Charter, ClusterMap, GroupId, NodeEntry, NodeId, Routes, StoredMap};
use crate::wire::calls::{Report, SwapMaps};

/// How many nodes are asked in a round, unless one has moved.
const FANOUT: usize = 3;

impl Host {
    /// Loads the map, and works out whether this node has moved. The replicas must be open.
    pub(super) async fn find_own_address(&self) -> io::Result<()> {
        let (directory, config) = (self.node.directory.clone(), &self.node.config);
        let mut stored = blocking(move || directory.map()).await?;
        // An earlier release did not store it. Without TLS there is only loopback, so the socket's
        // own address is then never a wrong guess.
        if config.tls.is_some() {
            stored.listen.get_or_insert(config.listen);
        }
        *self.map.stored.lock() = stored;
        if let Some((id, old)) = self.last_address()
            && self.next_address(&old) != old
        {
            self.check_no_twin(id, &old).await.map_err(io::Error::other)?;
        }
        self.update_map(ClusterMap::default());
        Ok(())
    }

    fn next_address(&self, old: &Address) -> Address {
        let Config { listen, advertise, .. } = &self.node.config;
        let has_moved = self.map.stored.lock().listen != Some(*listen);
        advertise
            .clone()
            .unwrap_or_else(|| if has_moved { old.moved_to(*listen) } else { old.clone() })
    }

    /// Its id, and the address in its own entry or else in the roster, once it has a vote there.
    fn last_address(&self) -> Option<(NodeId, Address)> {
        let (id, own) = (self.id(), self.map.own());
        match own.filter(|(own, _)| id.is_none_or(|id| id == *own)) {
            Some((id, entry)) => Some((id, entry.address)),
            None => self.get(GroupId::ROSTER)?.roll().voting_members().remove_entry(&id?),
        }
    }

    fn set_own_entry(&self, id: NodeId, address: Address) {
        let targets = self.replicas().into_iter().map(|it| it.target);
        let replicas = targets.map(|it| (it.group, it.replica)).collect();
        let (domain, own) = (self.node.config.domain.clone(), &mut self.map.stored.lock().own);
        let version = own.as_ref().map_or(0, |(_, old)| old.version);
        let mut entry = NodeEntry { version, address, domain, replicas };
        entry.version += u64::from(own.as_ref().is_none_or(|(_, old)| *old != entry));
        *own = Some((id, entry));
    }

    /// Takes in what another node has told, and brings the own entry up to date.
    fn update_map(&self, mut news: ClusterMap) {
        let own = self.last_address();
        if let Some((id, old)) = &own {
            self.set_own_entry(*id, self.next_address(old));
            news.nodes.remove(id);
        }
        // One that is still joining has an address in the roster that it has yet to learn.
        if own.is_some() || self.id().is_none() {
            self.map.stored.lock().listen = Some(self.node.config.listen);
        }
        let roster = self.nodes();
        let knows_roster = self.get(GroupId::ROSTER).is_some_and(|it| {
            roster.contains_key(&it.target.replica) && it.eligibility.phase() == Phase::Current
        });
        let mut stored = self.map.stored.lock();
        let has_moved = stored.others.merge(news);
        stored.others.nodes.retain(|id, _| !knows_roster || roster.contains_key(id));
        let mut whole = stored.others.clone();
        whole.nodes.extend(stored.own.clone());
        self.node.peers.locations.set(&whole);
        if has_moved {
            self.map.ask_all();
        }
    }

    /// Swaps maps with other nodes, and stores the result. It ends only if this node has a twin.
    pub(super) async fn discover(&self) -> Result<()> {
        let mut saved = StoredMap::default();
        self.map.next_round.lock().asks_all = true;
        loop {
            self.update_map(ClusterMap::default());
            let map = self.map.stored.lock().clone();
            if map != saved {
                let directory = self.node.directory.clone();
                // A failure of the store shows elsewhere.
                let save = move || directory.set_map(&map).map(|()| map);
                saved = blocking(save).await.unwrap_or(saved);
            }
            let asked = self.addresses_to_ask();
            let swaps = join_all(asked.iter().map(|node| self.swap_maps(node))).await;
            swaps.into_iter().collect::<Result<()>>()?;
            let pause = self.node.config.gossip_interval();
            drop(timeout(pause, self.map.urgent.notified()).await);
        }
    }

    fn addresses_to_ask(&self) -> BTreeSet<Address> {
        let Round { asks_all, mut hints } = mem::take(&mut *self.map.next_round.lock());
        let (Some(_), Some((_, own))) = (self.id(), self.map.own()) else {
            return BTreeSet::new();
        };
        let mut known = self.routes().nodes;
        hints.extend(self.node.config.seeds.iter().cloned());
        hints.retain(|node| !known.contains(node));
        known.remove(&own.address);
        let count = if asks_all { known.len() } else { FANOUT };
        hints.into_iter().chain(fastrand::choose_multiple(known, count)).collect()
    }

    async fn swap_maps(&self, node: &Address) -> Result<()> {
        let Some((id, entry)) = self.map.own() else { return Ok(()) };
        let others = self.map.stored.lock().others.clone();
        let call = SwapMaps {
            own: ClusterMap { nodes: [(id, entry.clone())].into(), lost: others.lost },
            known: others.nodes.iter().map(|(&id, entry)| (id, entry.version)).collect(),
        };
        let answer = timeout(self.node.config.lease(), self.node.peers.call(node, &call)).await;
        let Ok(Ok(news)) = answer else { return Ok(()) };
        // Its store has been rolled back, or copied.
        let is_rival = |seen: &&NodeEntry| seen.version >= entry.version && **seen != entry;
        if let Some(seen) = news.nodes.get(&id).filter(is_rival) {
            if seen.address != entry.address {
                self.check_no_twin(id, &seen.address).await?;
            }
            if let Some((_, own)) = &mut self.map.stored.lock().own
                && own != seen
            {
                own.version = own.version.max(seen.version.saturating_add(1));
            }
        }
        self.update_map(news);
        Ok(())
    }

    /// Two nodes with one identity would each vote, so one that finds its twin does not run.
    async fn check_no_twin(&self, id: NodeId, at: &Address) -> Result<()> {
        let answer = timeout(self.node.config.lease(), self.node.peers.call(at, &Report {})).await;
        match answer {
            Ok(Ok(report)) if report.id() == Some(id) && report.address.as_ref() == Some(at) => {
                Err(ErrorKind::BadConfig.because(format_args!(
                    "a node runs at {at} on a copy of this store; a new node needs an empty one"
                )))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn answer_swap(&self, own: ClusterMap, known: &BTreeMap<NodeId, u64>) -> ClusterMap {
        self.update_map(own);
        let mut news = self.map.whole();
        news.nodes.retain(|id, entry| known.get(id).is_none_or(|&known| known < entry.version));
        news
    }

    pub(super) fn locate(&self, mut nodes: Vec<Address>) -> Result<(Charter, Routes)> {
        let unjoined = || ErrorKind::WrongCluster.because("it has not joined a cluster yet");
        let (charter, routes) = (self.charter().ok_or_else(unjoined)?, self.routes());
        nodes.retain(|node| !routes.nodes.contains(node));
        if !nodes.is_empty() {
            self.map.next_round.lock().hints.extend(nodes);
            self.map.urgent.notify_one();
        }
        Ok((charter, routes))
    }

    /// For a group that it has a replica of, that knows best.
    pub(super) fn routes(&self) -> Routes {
        let mut routes = self.map.whole().routes();
        for replica in self.replicas() {
            let (group, members) = (replica.target.group, replica.roll().members);
            if group == GroupId::ROSTER {
                routes.nodes.extend(members.values().cloned());
            }
            if !members.is_empty() {
                routes.groups.insert(group, members.into_values().collect());
            }
        }
        routes
    }
}
