//! How a cluster is, as its nodes say. It needs no majority.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use serde::Serialize;

use super::handle::{Client, REPORT_PATIENCE};
use crate::error::{ErrorKind, Result};
use crate::model::{Address, ClusterName, GroupId, Shape};
use crate::wire::calls::{NodeReport, ReplicaReport, Report, Roll};

/// A cluster's nodes and groups.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The cluster's name.
    pub name: ClusterName,
    /// How it spreads its data.
    pub shape: Shape,
    /// Its nodes, in order.
    pub nodes: Vec<NodeStatus>,
    /// Its groups, in order. The first is the [roster](GroupId::ROSTER).
    pub groups: Vec<GroupStatus>,
}

/// One node of a [`Status`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Where it is reached.
    pub address: Address,
    /// Why it is of no use now, if so. Its sizes are then 0.
    pub problem: Option<String>,
    /// The bytes for data in its store.
    pub total: u64,
    /// How many of them are free.
    pub free: u64,
}

/// One group of a [`Status`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GroupStatus {
    /// Its number.
    pub group: GroupId,
    /// The node that takes its reads and commits, if any does.
    pub leader: Option<Address>,
    /// Its replicas. There are none if no node that has one answers.
    pub replicas: Vec<ReplicaStatus>,
}

/// One replica of a [`GroupStatus`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// The node that has it.
    pub node: Address,
    /// False while it is being filled.
    pub votes: bool,
    /// Whether it is too far behind for the log, and its store has no room for a copy of the group.
    pub lacks_room: bool,
    /// The index of the last entry that it has applied. `None` if it does not answer, or is empty.
    pub applied: Option<u64>,
}

impl Status {
    /// Whether all nodes answer, and every group has a leader and as many replicas as it can.
    pub fn is_healthy(&self) -> bool {
        let wanted = usize::from(self.shape.replicas).min(self.nodes.len());
        let is_whole = |group: &GroupStatus| {
            let voters = group
                .replicas
                .iter()
                .filter(|it| it.votes && it.applied.is_some() && !it.lacks_room);
            group.leader.is_some() && voters.count() >= wanted
        };
        self.nodes.iter().all(|node| node.problem.is_none()) && self.groups.iter().all(is_whole)
    }
}

/// What every node that we know of has said.
pub(super) struct Survey(BTreeMap<Address, Result<NodeReport>>);

impl Client {
    /// Asks every node how it is.
    pub fn status(&self) -> Status {
        let survey = self.survey();
        let roster = survey.newest_roll(GroupId::ROSTER).into_iter().flat_map(|roll| &roll.members);
        let mut nodes: Vec<_> = roster.map(|(_, address)| survey.node(address)).collect();
        nodes.sort_by(|one, other| one.address.cmp(&other.address));
        let groups = self.shape().all_groups().map(|group| survey.group(group)).collect();
        Status { name: self.charter().name.clone(), shape: self.shape(), nodes, groups }
    }

    pub(super) fn survey(&self) -> Survey {
        let (link, mut reports) = (self.link(), BTreeMap::new());
        loop {
            let mut new = self.router().nodes();
            new.retain(|node| !reports.contains_key(node));
            if new.is_empty() {
                return Survey(reports);
            }
            let answers = link
                .wait(join_all(new.iter().map(|node| link.ask(node, &Report {}, REPORT_PATIENCE))));
            let replicas = answers.iter().flatten().flat_map(|report| &report.replicas);
            self.router().learn(replicas.flat_map(|it| it.roll.members.values().cloned()));
            reports.extend(new.into_iter().zip(answers));
        }
    }
}

impl Survey {
    pub(super) fn replicas(&self) -> impl Iterator<Item = (&Address, &ReplicaReport)> {
        let reports =
            self.0.iter().filter_map(|(node, report)| Some((node, report.as_ref().ok()?)));
        reports
            .flat_map(|(node, report)| report.replicas.iter().map(move |replica| (node, replica)))
    }

    fn of_group(&self, group: GroupId) -> impl Iterator<Item = &ReplicaReport> {
        self.replicas().map(|(_, replica)| replica).filter(move |it| it.target.group == group)
    }

    fn newest_roll(&self, group: GroupId) -> Option<&Roll> {
        self.of_group(group).max_by_key(|it| (it.leads, it.roll.index)).map(|it| &it.roll)
    }

    /// The report of a member of the roster, if it is still the node that joined.
    pub(super) fn member(&self, address: &Address) -> Result<&NodeReport> {
        let gone = || {
            let why = "it has lost its store; remove it from the cluster, and add it again";
            ErrorKind::WrongCluster.because(format_args!("node {address}: {why}"))
        };
        let id = self.newest_roll(GroupId::ROSTER).and_then(|roll| roll.member_at(address));
        let report = self.0.get(address).ok_or_else(gone)?.as_ref().map_err(Clone::clone)?;
        let is_same = report.replicas.iter().any(|it| Some(it.target.replica) == id);
        if is_same { Ok(report) } else { Err(gone()) }
    }

    fn node(&self, address: &Address) -> NodeStatus {
        let (problem, total, free) = match self.member(address) {
            Ok(report) => (None, report.room.total, report.room.free),
            Err(error) => {
                (Some(error.to_string().replacen(&format!("node {address}: "), "", 1)), 0, 0)
            }
        };
        NodeStatus { address: address.clone(), problem, total, free }
    }

    fn group(&self, group: GroupId) -> GroupStatus {
        let mut status = GroupStatus { group, leader: None, replicas: Vec::new() };
        let Some(roll) = self.newest_roll(group) else { return status };
        for (id, node) in &roll.members {
            let report = self.of_group(group).find(|it| it.target.replica == *id);
            if report.is_some_and(|it| it.leads) {
                status.leader = Some(node.clone());
            }
            let (votes, applied) = (roll.voters.contains(id), report.and_then(|it| it.applied));
            let lacks_room = report.is_some_and(|it| it.lacks_room);
            status.replicas.push(ReplicaStatus { node: node.clone(), votes, lacks_room, applied });
        }
        status.replicas.sort_by(|one, other| one.node.cmp(&other.node));
        status
    }
}
