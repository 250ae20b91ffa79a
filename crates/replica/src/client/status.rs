//! How a cluster is, as its nodes say. It needs no majority.

use serde::Serialize;

use super::handle::Client;
use super::survey::Survey;
use crate::model::{Address, ClusterName, GroupId, Shape};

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
    /// The running hash of what it has applied, in hex. Replicas that are equally far have the same.
    pub hash: Option<String>,
    /// Why it does not work, if so.
    pub problem: Option<ReplicaProblem>,
}

/// Why a replica does not work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReplicaProblem {
    /// Its node does not answer.
    Down,
    /// The node at its address does not have it.
    Missing,
    /// Its history differs from the leader's. It is kept as it is, and takes no more entries.
    Diverged,
    /// Its node runs on an older copy of its store. It is refilled once all other replicas answer.
    RolledBack,
    /// The leader has not heard from it lately.
    OutOfTouch,
}

impl Status {
    /// Whether all nodes answer, and every group has a leader and as many working replicas as the
    /// [`Shape`] asks for.
    pub fn is_healthy(&self) -> bool {
        let is_whole = |group: &GroupStatus| {
            let wanted = match group.group {
                GroupId::ROSTER => self.nodes.len(),
                _ => self.shape.replicas.into(),
            };
            group.leader.is_some() && group.working_replicas() >= wanted
        };
        self.nodes.iter().all(|node| node.problem.is_none()) && self.groups.iter().all(is_whole)
    }
}

impl GroupStatus {
    /// How many replicas vote, and take the leader's entries.
    pub fn working_replicas(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.works()).count()
    }
}

impl ReplicaStatus {
    pub(super) fn works(&self) -> bool {
        self.votes && self.applied.is_some() && !self.lacks_room && self.problem.is_none()
    }
}

impl Client {
    /// Asks every node how it is.
    pub fn status(&self) -> Status {
        let survey = self.survey();
        let mut nodes: Vec<_> = survey.members().map(|address| node(&survey, address)).collect();
        nodes.sort_by(|one, other| one.address.cmp(&other.address));
        let groups = self.shape().all_groups().map(|id| group(&survey, id)).collect();
        Status { name: self.charter.name.clone(), shape: self.shape(), nodes, groups }
    }
}

fn node(survey: &Survey, address: &Address) -> NodeStatus {
    let (problem, total, free) = match survey.member(address) {
        Ok(report) => (None, report.room.total, report.room.free),
        Err(error) => (Some(error.to_string().replacen(&format!("node {address}: "), "", 1)), 0, 0),
    };
    NodeStatus { address: address.clone(), problem, total, free }
}

fn group(survey: &Survey, group: GroupId) -> GroupStatus {
    let mut status = GroupStatus { group, leader: None, replicas: Vec::new() };
    let Some(roll) = survey.newest_roll(group) else { return status };
    let leader =
        survey.of_group(group).find(|it| it.leads && roll.members.contains_key(&it.target.replica));
    status.leader = leader.map(|it| roll.members[&it.target.replica].clone());
    for (id, node) in &roll.members {
        let report = survey.of_group(group).find(|it| it.target.replica == *id);
        let problem = match report {
            None if survey.report(node).is_some() => Some(ReplicaProblem::Missing),
            None => Some(ReplicaProblem::Down),
            Some(it) if it.has_diverged => Some(ReplicaProblem::Diverged),
            Some(it) if it.is_rolled_back => Some(ReplicaProblem::RolledBack),
            Some(_) if leader.is_some_and(|it| !it.in_touch.contains(id)) => {
                Some(ReplicaProblem::OutOfTouch)
            }
            Some(_) => None,
        };
        status.replicas.push(ReplicaStatus {
            node: node.clone(),
            votes: roll.voters.contains(id),
            lacks_room: report.is_some_and(|it| it.lacks_room),
            applied: report.and_then(|it| it.applied),
            hash: report.and_then(|it| it.hash).map(|hash| format!("{hash:016x}")),
            problem,
        });
    }
    status.replicas.sort_by(|one, other| one.node.cmp(&other.node));
    status
}
