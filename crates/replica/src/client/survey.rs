//! Asks all nodes how they are, and finds out which node is where and has what.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;

use super::admin::{Admin, REPORT_TIMEOUT, ask};
use super::plan::{Group, Node, Plan, Seat};
use crate::error::{ErrorKind, Result};
use crate::model::{Address, ClusterMap, GroupId, NodeId, ReplicaId, Routes, Shape, Use};
use crate::wire::calls::{NodeReport, ReplicaReport, Report, Roll, SwapMaps, Target};

/// What every node that we know of has said.
#[derive(Default)]
pub(super) struct Survey {
    reports: BTreeMap<Address, Result<NodeReport>>,
    /// An address at which each node has answered, and its own if it has there.
    found: BTreeMap<NodeId, Address>,
    /// The newest of each group.
    rolls: BTreeMap<GroupId, Roll>,
    /// For the nodes that do not answer.
    map: ClusterMap,
    /// The node of each replica.
    hosts: BTreeMap<ReplicaId, NodeId>,
}

impl Admin<'_> {
    pub(super) async fn survey(self) -> Survey {
        let (mut survey, mut wanted) = (Survey::default(), self.router.nodes());
        while !wanted.is_empty() {
            let asked = wanted.iter().map(|it| ask(self.peers, it, &Report {}, REPORT_TIMEOUT));
            let answers = join_all(asked).await;
            survey.add(wanted.into_iter().zip(answers));
            wanted = survey.members().map(|(_, at)| at.clone()).collect();
            wanted.retain(|node| !survey.reports.contains_key(node));
        }
        let leader = survey.leader(GroupId::ROSTER).map(|it| it.target.replica);
        let source = leader.or(survey.found.keys().next().copied());
        if survey.members().any(|(id, _)| !survey.answers(id))
            && let Some(source) = source.and_then(|id| survey.found.get(&id))
        {
            let call = SwapMaps { own: ClusterMap::default(), known: BTreeMap::new() };
            survey.map = ask(self.peers, source, &call, REPORT_TIMEOUT).await.unwrap_or_default();
            survey.hosts.extend(survey.map.replicas());
        }
        match leader {
            Some(_) => self.router.set_routes(survey.routes()),
            None => self.router.learn(survey.reports.keys().cloned()),
        }
        survey
    }
}

impl Survey {
    fn add(&mut self, answers: impl Iterator<Item = (Address, Result<NodeReport>)>) {
        self.reports.extend(answers);
        for (at, report) in &self.reports {
            let Some((report, id)) = report.as_ref().ok().and_then(|it| Some((it, it.id()?)))
            else {
                continue;
            };
            if report.address.as_ref() == Some(at) || !self.found.contains_key(&id) {
                self.found.insert(id, at.clone());
            }
            self.hosts.extend(report.replicas.iter().map(|it| (it.target.replica, id)));
        }
        let mut all: Vec<_> = self.answers_of_nodes().flat_map(|(_, it)| &it.replicas).collect();
        all.sort_by_key(|it| (it.leads, it.roll.index));
        let newest: BTreeMap<_, _> = all.into_iter().map(|it| (it.target.group, it)).collect();
        self.rolls = newest.into_iter().map(|(group, it)| (group, it.roll.clone())).collect();
        self.rolls.retain(|_, roll| !roll.members.is_empty());
    }

    /// Goes by a roll that the group's leader has given.
    pub(super) fn confirm(&mut self, group: GroupId, roll: Roll) {
        self.rolls.insert(group, roll);
    }

    pub(super) fn note_released(&mut self, group: GroupId, node: &Address) {
        if let Some(Ok(report)) = self.reports.get_mut(node) {
            report.replicas.retain(|it| it.target.group != group);
        }
    }

    fn routes(&self) -> Routes {
        let addresses = |group| self.seats(group).map(|seat| seat.address).collect();
        let nodes = self.members().map(|(_, at)| at).chain(self.found.values()).cloned().collect();
        Routes { nodes, groups: self.rolls.keys().map(|&it| (it, addresses(it))).collect() }
    }

    pub(super) fn report_at(&self, address: &Address) -> Option<&NodeReport> {
        self.reports.get(address)?.as_ref().ok()
    }

    pub(super) fn report_of(&self, node: NodeId) -> Option<&NodeReport> {
        self.report_at(self.found.get(&node)?)
    }

    pub(super) fn answers(&self, node: NodeId) -> bool {
        self.found.contains_key(&node)
    }

    fn answers_of_nodes(&self) -> impl Iterator<Item = (&Address, &NodeReport)> {
        self.found.values().filter_map(|at| Some((at, self.report_at(at)?)))
    }

    pub(super) fn roll(&self, group: GroupId) -> Option<&Roll> {
        self.rolls.get(&group)
    }

    pub(super) fn replica(&self, target: Target) -> Option<&ReplicaReport> {
        self.report_of(*self.hosts.get(&target.replica)?)?.replica(target)
    }

    /// The reports of a group's members.
    pub(super) fn of_group(&self, group: GroupId) -> impl Iterator<Item = &ReplicaReport> {
        let members = self.roll(group).into_iter().flat_map(|roll| roll.members.keys());
        members.filter_map(move |&replica| self.replica(Target { group, replica }))
    }

    pub(super) fn leader(&self, group: GroupId) -> Option<&ReplicaReport> {
        self.of_group(group).find(|it| it.leads)
    }

    pub(super) fn size(&self, group: GroupId) -> u64 {
        self.of_group(group).map(|it| it.size).max().unwrap_or(0)
    }

    /// The cluster's nodes, each with the address that the others look for it at.
    pub(super) fn members(&self) -> impl Iterator<Item = (NodeId, &Address)> {
        let roster = self.roll(GroupId::ROSTER).into_iter().flat_map(|roll| &roll.members);
        roster.map(|(&id, at)| (id, self.address_of(id).unwrap_or(at)))
    }

    fn address_of(&self, node: NodeId) -> Option<&Address> {
        self.report_of(node)?.address.as_ref()
    }

    /// There are two while a node replaces one that had its address.
    pub(super) fn members_at(&self, address: &Address) -> impl Iterator<Item = NodeId> {
        self.members().filter(move |(_, at)| *at == address).map(|(id, _)| id)
    }

    pub(super) fn domain_of(&self, node: NodeId) -> Option<String> {
        match self.report_of(node) {
            Some(report) => report.domain.clone(),
            None => self.map.nodes.get(&node)?.domain.clone(),
        }
    }

    /// The report of a member, if it answers at its address and can work.
    pub(super) fn member(&self, node: NodeId, address: &Address) -> Result<&NodeReport> {
        let why = match (self.reports.get(address), self.found.get(&node)) {
            (Some(Ok(report)), _) if report.id() == Some(node) => match report.is_hung {
                true => "its disk hangs".into(),
                false => return Ok(report),
            },
            (_, Some(at)) => format!("it answers at {at} instead; set `advertise` to that"),
            (Some(Err(error)), _) => return Err(error.clone()),
            (Some(Ok(report)), _) if report.charter.is_none() => {
                "it has lost its store, and an empty node answers there".into()
            }
            _ => "another node answers there".into(),
        };
        Err(ErrorKind::WrongCluster.because(format_args!("node {address}: {why}")))
    }

    /// The members that neither answer at their addresses, nor are heard by a node that does.
    pub(super) fn silent(&self) -> BTreeSet<NodeId> {
        // One whose disk hangs has stopped asking the others.
        let listeners = self.answers_of_nodes().filter(|(_, it)| !it.is_hung);
        let heard: BTreeSet<_> = listeners.flat_map(|(_, it)| &it.hears).collect();
        let is_at = |id, at| self.report_at(at).is_some_and(|it| it.id() == Some(id));
        let silent = self.members().filter(|(id, at)| !is_at(*id, at) && !heard.contains(id));
        silent.map(|(id, _)| id).collect()
    }

    /// Whether so many nodes are out of reach that the network is the likelier cause.
    pub(super) fn looks_partitioned(&self) -> bool {
        let silent = self.silent();
        let is_cut_off =
            |(id, at): &(NodeId, &Address)| silent.contains(id) && self.report_at(at).is_none();
        self.members().filter(is_cut_off).count() > (self.members().count() / 3).max(1)
    }

    /// A group's members, with their nodes.
    pub(super) fn seats(&self, group: GroupId) -> impl Iterator<Item = Seat> {
        let members = self.roll(group).into_iter().flat_map(|roll| &roll.members);
        members.map(move |(&replica, at)| {
            let by_address = || self.members_at(at).min_by_key(|&id| self.answers(id));
            let node = match group {
                GroupId::ROSTER => Some(replica),
                _ => self.hosts.get(&replica).copied().or_else(by_address),
            };
            let roster = self.roll(GroupId::ROSTER);
            Seat {
                replica,
                address: node.and_then(|id| self.address_of(id)).unwrap_or(at).clone(),
                node: node.filter(|id| roster.is_some_and(|it| it.members.contains_key(id))),
                votes: self.rolls[&group].voters.contains(&replica),
            }
        })
    }

    /// Whether the node is known to be in no group with data.
    pub(super) fn holds_nothing(&self, shape: Shape, node: NodeId) -> bool {
        shape.data_groups().all(|group| {
            self.roll(group).is_some() && self.seats(group).all(|it| it.node != Some(node))
        })
    }

    /// The replicas that are of no use to their groups as things are: their node is silent, hangs or
    /// has left, or they are missing, have diverged or have no room to catch up.
    pub(super) fn failed(&self) -> BTreeSet<ReplicaId> {
        let (silent, mut failed) = (self.silent(), BTreeSet::new());
        for &group in self.rolls.keys().filter(|&&it| it != GroupId::ROSTER) {
            let has_failed = |seat: &Seat| {
                let Some(node) = seat.node.filter(|it| !silent.contains(it)) else { return true };
                self.report_of(node).is_some_and(|report| {
                    let replica = report.replica(Target { group, replica: seat.replica });
                    report.is_hung || replica.is_none_or(|it| it.has_diverged || it.lacks_room)
                })
            };
            failed.extend(self.seats(group).filter(has_failed).map(|seat| seat.replica));
        }
        failed.extend(silent);
        failed
    }

    /// The replicas with data that were once members of their groups, and are no more.
    pub(super) fn strays(&self) -> Vec<(GroupId, Address)> {
        let all = self.answers_of_nodes().filter(|(_, report)| !report.has_diverged());
        let all = all.flat_map(|(at, report)| report.replicas.iter().map(move |it| (at, it)));
        let strays = all.filter(|(_, it)| it.target.group != GroupId::ROSTER && self.is_stray(it));
        strays.map(|(at, it)| (it.target.group, at.clone())).collect()
    }

    pub(super) fn is_stray(&self, ReplicaReport { target, roll, .. }: &ReplicaReport) -> bool {
        let lacks_it = |newest: &Roll| !newest.members.contains_key(&target.replica);
        !roll.members.is_empty() && self.roll(target.group).is_some_and(lacks_it)
    }

    /// A plan that starts from what is, and has no changes yet.
    pub(super) fn plan(&self, shape: Shape) -> Plan {
        let voters = self.roll(GroupId::ROSTER).map(|roll| &roll.voters);
        let node = |(id, address): (NodeId, &Address)| {
            let is_usable =
                |it: &&NodeReport| !it.has_diverged() && voters.is_some_and(|it| it.contains(&id));
            let report = self.member(id, address).ok().filter(is_usable);
            let node = Node {
                address: address.clone(),
                domain: self.domain_of(id),
                capacity: report.map(|it| it.room.total),
                room: report.map_or(0, |it| it.room.left_for(Use::Data)),
            };
            (id, node)
        };
        let groups = shape.data_groups().filter(|&group| self.roll(group).is_some());
        let groups = groups.map(|it| (it, Group::new(self.size(it), self.seats(it).collect())));
        let mut plan = Plan::new(shape, self.members().map(node).collect(), groups.collect());
        for (id, report) in self.members().filter_map(|(id, _)| Some((id, self.report_of(id)?))) {
            let unfit = report.replicas.iter().filter(|it| it.lacks_room || self.is_stray(it));
            unfit.for_each(|replica| plan.avoid(replica.target.group, id));
        }
        plan
    }
}
