//! A node's part in keeping the cluster whole. Each drops the replicas that have been replaced, and
//! joins if it should. The roster's leader also runs the [`Healer`].

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::{join_all, join3};
use tokio::time::sleep;

use super::eligibility::Eligibility;
use super::host::Host;
use crate::client::{Admin, Healer, Router, Status, first_member};
use crate::error::{ErrorKind, Result};
use crate::model::{Address, Charter, Flag, GroupId, ReplicaId};
use crate::wire::CallError;
use crate::wire::calls::{CheckReplica, Standing};

/// How long a node looks for a group's leader, or waits for a node that is being filled.
const TIMEOUT: Duration = Duration::from_secs(10);

impl Host {
    /// It never ends.
    pub(super) async fn heal(&self) {
        join3(self.lead_healing(), self.release_strays(), self.keep_joined()).await;
    }

    fn admin<'a>(&'a self, router: &'a Router, charter: &'a Charter) -> Admin<'a> {
        Admin { peers: &self.node.peers, router, charter, timeout: TIMEOUT }
    }

    pub(super) async fn status(&self) -> Option<Status> {
        Some(self.admin(&Router::new(self.routes()), &self.charter()?).status().await)
    }

    async fn lead_healing(&self) {
        let config = &self.node.config;
        loop {
            sleep(config.heartbeat).await;
            let roster = self.get(GroupId::ROSTER).filter(|it| it.leads());
            let (Some(roster), Some(charter), Some(heal_after)) =
                (roster, self.charter(), config.heal_after)
            else {
                sleep(config.gossip_interval()).await;
                continue;
            };
            let router = Router::new(self.routes());
            let admin = self.admin(&router, &charter);
            let healer = Healer::new(admin, heal_after, config.healing_interval());
            let deposed = async {
                while roster.raft.is_leader() {
                    sleep(config.gossip_interval()).await;
                }
            };
            tokio::select! {
                () = healer.run(|node| self.map.set_lost(node, true)) => {}
                () = deposed => {}
            }
        }
    }

    async fn release_strays(&self) {
        let mut earlier = BTreeSet::<ReplicaId>::new();
        loop {
            sleep(self.node.config.healing_interval()).await;
            let mut replicas = self.replicas();
            let now = replicas.iter().map(|it| it.target.replica).collect();
            // A new one is about to be added to its group.
            replicas.retain(|it| earlier.contains(&it.target.replica));
            let groups = replicas.into_iter().map(|it| it.target.group);
            let groups: Vec<_> = groups.filter(|&group| group != GroupId::ROSTER).collect();
            join_all(groups.into_iter().map(|group| self.release(group))).await;
            earlier = now;
        }
    }

    /// Removes its replica of a group, unless that is a member. A node that has diverged keeps all,
    /// since it may have the only copy of some commits.
    pub(super) async fn release(&self, group: GroupId) -> Result<(), CallError> {
        let (Some(replica), Some(charter)) = (self.get(group), self.charter()) else {
            return Ok(());
        };
        let (target, eligibility) = (replica.target, replica.eligibility.clone());
        if replica.leads() && replica.roll().members.contains_key(&target.replica) {
            return Ok(());
        }
        drop(replica);
        // That tells whether its log may have commits that a rolled-back node has lost.
        self.node.rollbacks.wait_for_first_gossip().await;
        let router = Router::new(self.routes());
        loop {
            let call = CheckReplica { replica: target, kept: eligibility.kept() };
            let (standing, lineages) =
                self.admin(&router, &charter).ask_leader(group, &call).await?;
            if matches!(standing, Standing::Removed(_)) {
                self.node.rollbacks.hear_before_dropping(target.replica, lineages)?;
            }
            match standing {
                Standing::Removed(_) if eligibility.kept() != call.kept => continue,
                Standing::Removed(as_of) if !self.has_diverged() => {
                    self.remove(target, as_of).await?
                }
                Standing::Diverged => eligibility.set(Flag::LogDiffers, true),
                _ => {}
            }
            return Ok(());
        }
    }

    fn has_diverged(&self) -> bool {
        self.replicas().iter().map(|it| &*it.eligibility).any(Eligibility::has_diverged)
    }

    /// Joins with a store that has never been in a cluster, and again after being given up as lost.
    async fn keep_joined(&self) {
        let (config, mut said) = (&self.node.config, None);
        loop {
            let joining = match self.map.own() {
                Some((id, own)) => self.map.is_lost(id).then_some(own.address),
                None if config.seeds.is_empty() => None,
                None => Some(config.advertise.clone().unwrap_or(config.listen.into())),
            };
            let Some(address) = joining else {
                sleep(config.gossip_interval()).await;
                continue;
            };
            if let Err(error) = self.join(&address).await
                && said.replace(error.kind()) != Some(error.kind())
            {
                tracing::warn!("this node has not joined yet: {error}");
            }
            sleep(config.lease()).await;
        }
    }

    async fn join(&self, address: &Address) -> Result<()> {
        let mut nodes = self.routes().nodes;
        nodes.extend(self.node.config.seeds.iter().cloned());
        nodes.remove(address);
        let (charter, routes) = first_member(&self.node.peers, &Vec::from_iter(nodes)).await?;
        if self.id().is_some_and(|id| self.map.is_lost(id)) {
            // The roster is the last.
            for group in self.replicas().into_iter().rev().map(|it| it.target.group) {
                self.release(group).await.map_err(|why| ErrorKind::Unavailable.because(why))?;
            }
        }
        let router = Router::new(routes);
        let admin = self.admin(&router, &charter);
        // Somebody may have added it meanwhile, as the node that it was.
        if let id = admin.enrol(address).await?
            && self.map.is_lost(id)
        {
            self.map.set_lost(id, false);
            return Ok(());
        }
        // What is left undone is the healer's.
        if let Err(error) = admin.add_node(address).await {
            tracing::warn!("this node has joined, and lacks its share of the groups: {error}");
        }
        Ok(())
    }
}
