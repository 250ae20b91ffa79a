//! Founding a cluster, and changing its nodes while it is in service.
//!
//! The client gives the orders, and keeps no state. So a call that broke off can be made again.

use std::collections::{BTreeMap, BTreeSet};
use std::thread::sleep;
use std::time::Duration;

use super::cluster_address::ClusterAddress;
use super::handle::{Client, REPORT_TIMEOUT};
use super::plan::{Move, Plan};
use super::router::Link;
use super::status::ReplicaStatus;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Address, GroupId, Shape};
use crate::wire::calls::{
    CallRoll, Found, HandOver, Host, Progress, Release, Report, Reshape, Roll, Target,
};

const FOUNDING_TIMEOUT: Duration = Duration::from_secs(300);

impl Client {
    /// Makes a cluster of the nodes in its address, which must be running and in no cluster yet.
    pub fn found(cluster: &ClusterAddress, shape: Shape) -> Result<Self> {
        shape.check()?;
        let link = Link::new(cluster)?;
        for node in &cluster.nodes {
            if link.wait(link.ask(node, &Report {}, REPORT_TIMEOUT))?.charter.is_some() {
                return Err(invalid(format!(
                    "node {node}: it is in a cluster already; add the others to that"
                )));
            }
        }
        if let Some(first) = cluster.nodes.first() {
            link.wait(link.ask(first, &Found { address: first.clone(), shape }, FOUNDING_TIMEOUT))?;
        }
        let client = Self::connect(cluster)?;
        cluster.nodes.iter().try_for_each(|node| client.enrol(node))?;
        client.spread().map(|()| client)
    }

    /// Adds a running node, and gives it its share of the groups. This returns once it has their data.
    pub fn add_node(&self, node: &Address) -> Result<()> {
        self.survey().check_addresses()?;
        self.enrol(node).and_then(|()| self.spread())
    }

    /// Moves a node's groups to the others, and takes it out of the cluster. It need not be running.
    /// If it is, its store is emptied, so one that has [diverged](super::ReplicaProblem::Diverged)
    /// must be stopped first.
    pub fn remove_node(&self, node: &Address) -> Result<()> {
        self.router.learn([node.clone()]);
        let survey = self.survey();
        survey.check_addresses().and_then(|()| survey.check_not_diverged(node))?;
        let roster = self.roll(GroupId::ROSTER)?;
        if roster.member_at(node).is_none() {
            // An earlier call may have broken off before it emptied the store.
            let has_leftovers = survey.replicas().any(|(at, _)| at == node);
            self.release_strays(|group| group != GroupId::ROSTER)
                .and_then(|()| self.release_strays(|_| true))?;
            return has_leftovers
                .then_some(())
                .ok_or(invalid(format!("node {node} is not in the cluster")));
        }
        let mut moves = self.plan()?.empty(node).moves;
        moves.push(Move { group: GroupId::ROSTER, from: Some(node.clone()), to: None });
        moves.iter().try_for_each(|step| self.carry_out(step))?;
        self.spread_leaders()
    }

    /// Moves one replica of a group, unless that has been done. The group has all of its replicas
    /// throughout.
    pub fn move_group(&self, group: GroupId, from: &Address, to: &Address) -> Result<()> {
        if !self.shape().data_groups().any(|known| known == group) {
            return Err(invalid(format!(
                "the groups are 1 to {}, not {group}",
                self.shape().groups
            )));
        }
        let survey = self.survey();
        survey.check_addresses().and_then(|()| survey.check_not_diverged(to))?;
        let voters = self.roll(group)?.voter_addresses();
        if self.roll(GroupId::ROSTER)?.member_at(to).is_none() {
            return Err(invalid(format!("node {to} is not in the cluster")));
        } else if !voters.contains(from) && !voters.contains(to) {
            return Err(invalid(format!("node {from} has no replica of group {group}")));
        } else if voters.contains(from) && voters.contains(to) {
            return Err(invalid(format!("node {to} has a replica of group {group} already")));
        }
        self.carry_out(&Move { group, from: Some(from.clone()), to: Some(to.clone()) })
    }

    /// Asks for a group to be led from this node, which must have a replica of it. That takes a moment.
    pub fn move_leader(&self, group: GroupId, to: &Address) -> Result<()> {
        let lacking = || invalid(format!("node {to} has no replica of group {group}"));
        let to = self.roll(group)?.member_at(to).ok_or_else(lacking)?;
        self.ask_leader(group, &HandOver { group, to })
    }

    fn enrol(&self, node: &Address) -> Result<()> {
        self.router.learn([node.clone()]);
        let (roster, survey) = (self.roll(GroupId::ROSTER)?, self.survey());
        survey.check_not_diverged(node)?;
        if roster.member_at(node).is_some() {
            survey.member(node)?;
        }
        let mut replicas = self.ask_node(node, &Report {})?.replicas.into_iter();
        match replicas.find_map(|replica| roster.members.get(&replica.target.replica)) {
            Some(known) if known != node => {
                Err(invalid(format!("node {node} is in the cluster as {known}")))
            }
            _ => {
                self.carry_out(&Move { group: GroupId::ROSTER, from: None, to: Some(node.clone()) })
            }
        }
    }

    /// A plan that starts from what is. Changes that broke off are undone first.
    fn plan(&self) -> Result<Plan> {
        let mut groups = BTreeMap::new();
        for group in self.shape().data_groups() {
            self.reshape(&Move { group, from: None, to: None })?;
            groups.insert(group, self.roll(group)?.voter_addresses());
        }
        self.release_strays(|group| group != GroupId::ROSTER)?;
        let (mut usable, survey) = (self.roll(GroupId::ROSTER)?.voter_addresses(), self.survey());
        usable.retain(|node| survey.member(node).is_ok_and(|it| !it.has_diverged()));
        Ok(Plan::new(groups, usable))
    }

    fn spread(&self) -> Result<()> {
        let moves = self.plan()?.fill_up_to(self.shape().replicas.into()).level().moves;
        moves.iter().try_for_each(|step| self.carry_out(step))?;
        self.spread_leaders()
    }

    /// Leaders do most of the work, so each node should have its share of them.
    fn spread_leaders(&self) -> Result<()> {
        let mut leads = BTreeMap::<Address, usize>::new();
        for status in self.status().groups.into_iter().filter(|it| it.group != GroupId::ROSTER) {
            let able = status.replicas.into_iter().filter(ReplicaStatus::works);
            let load =
                |node: &Address| (leads.get(node).copied(), Some(node) != status.leader.as_ref());
            let Some(node) = able.map(|replica| replica.node).min_by_key(load) else { continue };
            self.move_leader(status.group, &node)?;
            *leads.entry(node).or_default() += 1;
        }
        Ok(())
    }
}

fn invalid(why: String) -> Error {
    ErrorKind::Invalid.because(why)
}

const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// A new leader has not heard from everyone yet.
const BLOCKED_TIMEOUT: Duration = Duration::from_secs(3);

impl Client {
    pub(super) fn roll(&self, group: GroupId) -> Result<Roll> {
        self.ask_leader(group, &CallRoll { group })
    }

    fn carry_out(&self, step: &Move) -> Result<()> {
        self.reshape(step)?;
        match step.from {
            Some(_) => self.release_strays(|group| group == step.group),
            None => Ok(()),
        }
    }

    pub(super) fn reshape(&self, Move { group, from, to }: &Move) -> Result<()> {
        let (group, roll) = (*group, self.roll(*group)?);
        let host =
            |node: &Address| self.ask_node(node, &Host { charter: self.charter.clone(), group });
        let add = to.as_ref().map(|node| host(node).map(|id| (id, node.clone()))).transpose()?;
        let call =
            Reshape { group, add, remove: from.as_ref().and_then(|node| roll.member_at(node)) };
        let (mut pause, mut blocked) = (Duration::from_millis(1), Duration::ZERO);
        loop {
            match self.ask_leader(group, &call)? {
                Progress::Done => return Ok(()),
                Progress::UnderWay => blocked = Duration::ZERO,
                Progress::Blocked if blocked < BLOCKED_TIMEOUT => blocked += pause,
                Progress::Blocked => {
                    let why = "most of the replicas that would be left do not answer";
                    return Err(ErrorKind::Unavailable
                        .because(format_args!("group {group} is not changed: {why}")));
                }
            }
            // Filling takes as long as it takes, unless it cannot end.
            if let Some((replica, node)) = &call.add
                && let Err(error) = self.check_learner(node, Target { group, replica: *replica })
            {
                self.carry_out(&Move { group, from: None, to: None })
                    .and_then(|()| self.release_strays(|it| it == group))?;
                return Err(error);
            }
            sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn check_learner(&self, node: &Address, Target { group, replica }: Target) -> Result<()> {
        let report = self.ask_node(node, &Report {})?;
        let (kind, why) = match report.replicas.iter().find(|it| it.target.replica == replica) {
            Some(learner) if learner.lacks_room => (ErrorKind::NoSpace, "it has no room for"),
            Some(_) => return Ok(()),
            None => (ErrorKind::Unavailable, "it has lost its new replica of"),
        };
        Err(kind.because(format_args!("node {node}: {why} group {group}")))
    }

    /// Frees the replicas that their groups have no use for, on all nodes that answer. A node
    /// that has diverged keeps all, since it may have the only copy of some commits.
    fn release_strays(&self, among: impl Fn(GroupId) -> bool) -> Result<()> {
        let survey = self.survey();
        let groups: BTreeSet<_> =
            survey.replicas().map(|(_, it)| it.target.group).filter(|&it| among(it)).collect();
        for group in groups {
            let roll = self.roll(group)?;
            for (node, replica) in survey.replicas() {
                let to = replica.target;
                let is_stray = to.group == group && !roll.members.contains_key(&to.replica);
                if is_stray && survey.check_not_diverged(node).is_ok() {
                    self.ask_node(node, &Release { to, as_of: roll.index })?;
                }
            }
        }
        Ok(())
    }
}
