//! How a cluster is, as its nodes say. It needs no majority.

use std::time::SystemTime;

use serde::Serialize;

use super::admin::Admin;
use super::survey::Survey;
use crate::model::{Address, ClusterName, GroupId, NodeId, Shape};
use crate::wire::calls::{NodeReport, Target};

/// A cluster's nodes and groups.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The cluster's name.
    pub name: ClusterName,
    /// How it spreads its data.
    pub shape: Shape,
    /// After how many seconds a node that is down has its groups rebuilt, if ever.
    pub heal_after_s: Option<u64>,
    /// Whether so many nodes are out of reach that nothing is rebuilt.
    pub looks_partitioned: bool,
    /// Its nodes, in order.
    pub nodes: Vec<NodeStatus>,
    /// Its groups, in order. The first is the [roster](GroupId::ROSTER).
    pub groups: Vec<GroupStatus>,
}

/// One node of a [`Status`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its identity, in hex. That is in its store.
    pub id: String,
    /// Where it is reached.
    pub address: Address,
    /// Its failure domain.
    pub domain: Option<String>,
    /// Why it is of no use now, if so. Its sizes are then 0.
    pub problem: Option<String>,
    /// The bytes for data in its store.
    pub total: u64,
    /// How many of them are free.
    pub free: u64,
    /// Whether it has a replica that has [diverged](ReplicaProblem::Diverged), even a replaced one.
    pub has_diverged: bool,
    /// How many replicas it has yet to drop, which their groups have replaced.
    pub replaced_replicas: usize,
    /// When its certificate expires, in seconds since 1970.
    pub certificate_expiry: Option<u64>,
    /// What is wrong with its store.
    pub store: Vec<bluestore::Concern>,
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
    /// About how many bytes one replica takes.
    pub size: u64,
    /// When its last scrub ended, in seconds since 1970.
    pub last_scrub: Option<u64>,
    /// Whether that scrub found replicas that differ, and no majority to say which is right.
    pub is_inconsistent: bool,
    /// Why it could not get all its replicas on the nodes that answer, if so.
    pub obstacle: Option<Obstacle>,
}

/// What keeps a group from having all its replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Obstacle {
    /// Each node has one already, or is in the failure domain of one that has.
    TooFewNodes,
    /// The nodes that could have one are too full.
    NoRoom,
}

/// One replica of a [`GroupStatus`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// The node that has it.
    pub node: Address,
    /// False while it is being filled.
    pub votes: bool,
    /// Whether its store has no room for the entries or the state that it lacks.
    pub lacks_room: bool,
    /// Whether its state is being refilled, or waits for that.
    pub is_refilling: bool,
    /// Its bad blocks that no other replica could repair.
    pub lost_blocks: u64,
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
    /// Its node does not have it.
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
        self.nodes.iter().all(|node| node.problem.is_none() && !node.has_diverged)
            && self.groups.iter().all(is_whole)
    }
}

impl GroupStatus {
    /// The most bad blocks that one of its replicas could not repair.
    pub fn lost_blocks(&self) -> u64 {
        self.replicas.iter().map(|replica| replica.lost_blocks).max().unwrap_or(0)
    }

    /// How many replicas vote, and take the leader's entries.
    pub fn working_replicas(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.works()).count()
    }
}

impl ReplicaStatus {
    pub(super) fn works(&self) -> bool {
        self.votes
            && self.applied.is_some()
            && !self.lacks_room
            && !self.is_refilling
            && self.problem.is_none()
    }
}

impl Admin<'_> {
    pub(crate) async fn status(self) -> Status {
        let (survey, shape) = (self.survey().await, self.charter.shape);
        let mut nodes: Vec<_> = survey.members().map(|(id, at)| node(&survey, id, at)).collect();
        nodes.sort_by(|one, other| one.address.cmp(&other.address));

        let mut groups: Vec<_> = shape.all_groups().map(|id| group(&survey, id)).collect();
        let failed = survey.failed();
        let healed = survey.plan(shape).replace(|seat| failed.contains(&seat.replica)).fill_up();
        for GroupStatus { group, obstacle, replicas, .. } in &mut groups[1..] {
            if !replicas.is_empty()
                && healed.voters_besides(*group, &failed) < shape.replicas.into()
            {
                let lacks_room = healed.turned_down().any(|(it, ..)| it == *group);
                *obstacle = Some(if lacks_room { Obstacle::NoRoom } else { Obstacle::TooFewNodes });
            }
        }
        let healer = survey.leader(GroupId::ROSTER).map(|it| it.target.replica);
        let mut reports = healer.into_iter().chain(survey.members().map(|(id, _)| id));
        let heal_after = reports.find_map(|id| survey.report_of(id)).and_then(|it| it.heal_after);
        Status {
            name: self.charter.name.clone(),
            shape,
            heal_after_s: heal_after.map(|time| time.as_secs()),
            looks_partitioned: survey.looks_partitioned(),
            nodes,
            groups,
        }
    }
}

fn node(survey: &Survey, id: NodeId, address: &Address) -> NodeStatus {
    let answer = survey.member(id, address);
    let (report, prefix) = (answer.as_ref().ok().copied(), format!("node {address}: "));
    NodeStatus {
        id: id.to_string(),
        address: address.clone(),
        domain: survey.domain_of(id),
        problem: answer.err().map(|error| error.to_string().replacen(&prefix, "", 1)),
        total: report.map_or(0, |it| it.room.total),
        free: report.map_or(0, |it| it.room.free),
        has_diverged: report.is_some_and(NodeReport::has_diverged),
        replaced_replicas: report
            .map_or(0, |it| it.replicas.iter().filter(|it| survey.is_stray(it)).count()),
        certificate_expiry: report.and_then(|it| it.certificate_expiry).map(seconds),
        store: report.map(|it| it.health.concerns.clone()).unwrap_or_default(),
    }
}

fn group(survey: &Survey, group: GroupId) -> GroupStatus {
    let leader = survey.leader(group);
    let scrub = survey.of_group(group).filter_map(|it| it.last_scrub).max_by_key(|it| it.ended);
    let mut status = GroupStatus {
        group,
        leader: None,
        replicas: Vec::new(),
        size: survey.size(group),
        last_scrub: scrub.map(|it| seconds(it.ended)),
        is_inconsistent: scrub.is_some_and(|it| it.undecided > 0),
        obstacle: None,
    };
    for seat in survey.seats(group) {
        let report = survey.replica(Target { group, replica: seat.replica });
        let problem = match report {
            None if survey.report_at(&seat.address).is_some() => Some(ReplicaProblem::Missing),
            None => Some(ReplicaProblem::Down),
            Some(it) if it.has_diverged => Some(ReplicaProblem::Diverged),
            Some(it) if it.is_rolled_back => Some(ReplicaProblem::RolledBack),
            Some(_) if leader.is_some_and(|it| !it.in_touch.contains(&seat.replica)) => {
                Some(ReplicaProblem::OutOfTouch)
            }
            Some(_) => None,
        };
        if leader.is_some_and(|it| it.target.replica == seat.replica) {
            status.leader = Some(seat.address.clone());
        }
        status.replicas.push(ReplicaStatus {
            node: seat.address,
            votes: seat.votes,
            lacks_room: report.is_some_and(|it| it.lacks_room),
            is_refilling: report.is_some_and(|it| it.is_refilling),
            lost_blocks: report.map_or(0, |it| it.lost_blocks),
            applied: report.and_then(|it| it.applied),
            hash: report.and_then(|it| it.hash).map(|hash| format!("{hash:016x}")),
            problem,
        });
    }
    status.replicas.sort_by(|one, other| one.node.cmp(&other.node));
    status
}

/// Since 1970.
pub(super) fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |it| it.as_secs())
}
