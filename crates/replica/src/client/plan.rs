//! Decides which nodes have which groups. Nothing here does anything.
//!
//! A node's *load* is the share of its store that its groups take. A group goes to the node whose load
//! would then be least, among those that have room and whose failure domain has no replica of it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::model::raft::Members;
use crate::model::{Address, GroupId, NodeId, ReplicaId, Shape};

/// Groups grow, so each is taken to be larger by this part of what a full cluster would give it.
/// Empty ones then spread by the nodes' sizes too.
const GROWTH: u64 = 16;

/// A move must take this much of its group's weight off the greater of the two loads.
const LEAST_GAIN: f64 = 0.1;

pub(super) struct Node {
    pub(super) address: Address,
    pub(super) domain: Option<String>,
    /// The size of its store. `None` if it is not to get any replica.
    pub(super) capacity: Option<u64>,
    /// How many bytes of replicas it can still take.
    pub(super) room: u64,
}

/// A member of a group.
#[derive(Clone)]
pub(super) struct Seat {
    pub(super) replica: ReplicaId,
    pub(super) address: Address,
    /// `None` if its node is not in the cluster.
    pub(super) node: Option<NodeId>,
    pub(super) votes: bool,
}

pub(super) struct Group {
    size: u64,
    /// The members that it has.
    seats: Vec<Seat>,
    /// The voters that are to go, and the nodes that are to get one.
    leaving: BTreeSet<ReplicaId>,
    joining: BTreeSet<NodeId>,
    avoided: BTreeSet<NodeId>,
    is_left_alone: bool,
    /// A node that could have had a replica which the group lacks, but for its room.
    turned_down_by: Option<NodeId>,
}

/// New members for one group.
pub(super) struct Change {
    pub(super) group: GroupId,
    /// The voters that it was planned for.
    pub(super) from: BTreeSet<ReplicaId>,
    pub(super) keep: Members,
    pub(super) add: BTreeMap<NodeId, Address>,
    /// The nodes that answer, and can drop their replica afterwards.
    pub(super) release: Vec<Address>,
}

pub(super) struct Plan {
    replicas: usize,
    growth: u64,
    nodes: BTreeMap<NodeId, Node>,
    groups: BTreeMap<GroupId, Group>,
    /// The sum of each node's groups' weights.
    weights: BTreeMap<NodeId, u64>,
}

impl Group {
    pub(super) fn new(size: u64, seats: Vec<Seat>) -> Self {
        let (leaving, joining, avoided) = Default::default();
        Self { size, seats, leaving, joining, avoided, is_left_alone: false, turned_down_by: None }
    }

    fn staying(&self) -> impl Iterator<Item = &Seat> {
        self.seats.iter().filter(|seat| seat.votes && !self.leaving.contains(&seat.replica))
    }

    fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.staying().filter_map(|seat| seat.node).chain(self.joining.iter().copied())
    }

    fn count(&self) -> usize {
        self.staying().count() + self.joining.len()
    }

    fn is_learning_on(&self, node: NodeId) -> bool {
        self.seats.iter().any(|seat| !seat.votes && seat.node == Some(node))
    }
}

impl Plan {
    pub(super) fn new(
        shape: Shape,
        nodes: BTreeMap<NodeId, Node>,
        groups: BTreeMap<GroupId, Group>,
    ) -> Self {
        let (replicas, capacity) =
            (usize::from(shape.replicas), nodes.values().filter_map(|it| it.capacity).sum::<u64>());
        let growth = 1 + capacity / GROWTH / u64::from(shape.groups) / replicas as u64;
        let mut weights: BTreeMap<_, _> = nodes.keys().map(|&id| (id, 0)).collect();
        for group in groups.values() {
            group.nodes().for_each(|id| *weights.entry(id).or_default() += group.size + growth);
        }
        Self { replicas, growth, nodes, groups, weights }
    }

    /// The group gets no new replica on this node.
    pub(super) fn avoid(&mut self, group: GroupId, node: NodeId) {
        self.groups.entry(group).and_modify(|it| _ = it.avoided.insert(node));
    }

    /// The group is not changed. The replicas that it is filling count against their nodes.
    pub(super) fn leave_alone(&mut self, id: GroupId) {
        let Some(group) = self.groups.get_mut(&id) else { return };
        group.is_left_alone = true;
        let learners = group.seats.iter().filter(|it| !it.votes).filter_map(|it| it.node);
        learners.collect::<Vec<_>>().into_iter().for_each(|node| self.charge(id, node));
    }

    /// Replaces the chosen voters. One that has nowhere to go stays.
    pub(super) fn replace(mut self, is_chosen: impl Fn(&Seat) -> bool) -> Self {
        for (group, seat) in self.voters_where(is_chosen) {
            self.try_replace(group, &seat);
        }
        self
    }

    /// Moves all groups off a node. One that no other node is left for loses that replica.
    pub(super) fn empty(mut self, node: NodeId) -> Self {
        self.nodes.entry(node).and_modify(|it| it.capacity = None);
        for (id, seat) in self.voters_where(|seat| seat.node == Some(node)) {
            if !self.try_replace(id, &seat) && self.groups[&id].turned_down_by.is_none() {
                self.set_leaving(id, &seat, true);
            }
        }
        self
    }

    /// Gives each group its number of replicas, each in a failure domain of its own.
    pub(super) fn fill_up(mut self) -> Self {
        for (group, seat) in self.voters_where(|_| true) {
            let mut others = self.groups[&group].nodes().filter(|&it| Some(it) != seat.node);
            let is_shared =
                others.any(|other| seat.node.is_some_and(|it| self.are_near(it, other)));
            drop(others);
            if is_shared {
                self.try_replace(group, &seat);
            }
        }
        for group in self.largest_first() {
            while self.groups[&group].count() < self.replicas && self.place(group) {}
        }
        self
    }

    /// Moves groups from nodes with more load to nodes with less, while that makes them more even.
    /// Loads within `tolerance` of each other count as even, unless one node has nothing.
    pub(super) fn level(mut self, tolerance: f64) -> Self {
        while let Some((group, from, to)) = self.best_move(tolerance) {
            let seat = self.groups[&group].staying().find(|it| it.node == Some(from)).cloned();
            match seat {
                Some(seat) => self.set_leaving(group, &seat, true),
                None => {
                    let (weight, size) = (self.weight(group), self.groups[&group].size);
                    self.groups.entry(group).and_modify(|it| _ = it.joining.remove(&from));
                    self.weights.entry(from).and_modify(|it| *it -= weight);
                    self.nodes.entry(from).and_modify(|it| it.room += size);
                }
            }
            self.add(group, to);
        }
        self
    }

    /// The change that moves one replica, or else why that cannot be.
    pub(super) fn with_move(
        mut self,
        group: GroupId,
        from: &Address,
        to: NodeId,
    ) -> Result<Change, String> {
        let (planned, address) = (&self.groups[&group], self.nodes[&to].address.clone());
        let seat = planned.staying().find(|seat| seat.address == *from).cloned();
        match (seat, planned.nodes().collect::<Vec<_>>().contains(&to)) {
            (None, true) => {}
            (None, false) => return Err(format!("node {from} has no replica of group {group}")),
            (Some(_), true) => {
                return Err(format!("node {address} has a replica of group {group} already"));
            }
            (Some(seat), false) => {
                self.set_leaving(group, &seat, true);
                if !self.is_apart(group, to, None) {
                    return Err(format!(
                        "the failure domain of node {address} has a replica of group {group} already"
                    ));
                }
                self.add(group, to);
            }
        }
        Ok(self.change_of(group))
    }

    /// What is to be done. It includes dropping learners, unless they may be replacing a voter.
    pub(super) fn changes(&self) -> Vec<Change> {
        let is_changed = |group: &Group| {
            !(group.leaving.is_empty() && group.joining.is_empty())
                || (group.seats.iter().any(|seat| !seat.votes) && self.is_up(group))
        };
        let changed = self.groups.iter().filter(|(_, it)| !it.is_left_alone && is_changed(it));
        changed.map(|(&id, _)| self.change_of(id)).collect()
    }

    /// The groups that lack a replica for lack of room, each with a node that has none.
    pub(super) fn turned_down(&self) -> impl Iterator<Item = (GroupId, NodeId, &Address)> {
        let groups = self.groups.iter().filter_map(|(&id, it)| Some((id, it.turned_down_by?)));
        groups.map(|(group, node)| (group, node, &self.nodes[&node].address))
    }

    /// How many voters the group would have that are not among these.
    pub(super) fn voters_besides(&self, group: GroupId, failed: &BTreeSet<ReplicaId>) -> usize {
        self.groups.get(&group).map_or(0, |group| {
            group.count() - group.staying().filter(|it| failed.contains(&it.replica)).count()
        })
    }

    fn change_of(&self, id: GroupId) -> Change {
        let group = &self.groups[&id];
        let is_dropped = |seat: &&Seat| {
            let is_up = |node| self.nodes.get(&node).is_some_and(|it| it.capacity.is_some());
            seat.node.is_some_and(|node| is_up(node) && group.nodes().all(|it| it != node))
        };
        Change {
            group: id,
            from: group.seats.iter().filter(|it| it.votes).map(|it| it.replica).collect(),
            keep: group.staying().map(|it| (it.replica, it.address.clone())).collect(),
            add: group.joining.iter().map(|&it| (it, self.nodes[&it].address.clone())).collect(),
            release: group.seats.iter().filter(is_dropped).map(|it| it.address.clone()).collect(),
        }
    }

    /// Large groups are the hardest to fit.
    fn largest_first(&self) -> Vec<GroupId> {
        let open = self.groups.iter().filter(|(_, group)| !group.is_left_alone);
        let mut ids: Vec<_> = open.map(|(&id, _)| id).collect();
        ids.sort_by_key(|id| Reverse(self.groups[id].size));
        ids
    }

    fn voters_where(&self, is_chosen: impl Fn(&Seat) -> bool) -> Vec<(GroupId, Seat)> {
        let of = |id| self.groups[&id].staying().map(move |seat| (id, seat.clone()));
        self.largest_first().into_iter().flat_map(of).filter(|(_, seat)| is_chosen(seat)).collect()
    }

    fn try_replace(&mut self, group: GroupId, seat: &Seat) -> bool {
        self.set_leaving(group, seat, true);
        let is_placed = self.place(group);
        self.set_leaving(group, seat, is_placed);
        is_placed
    }

    /// Adds a replica, if a node can take one. A learner has been filled in part, so it comes first.
    fn place(&mut self, id: GroupId) -> bool {
        let group = &self.groups[&id];
        let apart: Vec<_> = self.usable().filter(|&it| self.is_apart(id, it, None)).collect();
        let rank = |node| (!group.is_learning_on(node), self.load(node, self.weight(id)));
        let fitting = apart.iter().copied().filter(|&node| self.fits(id, node));
        let best =
            fitting.min_by(|&one, &other| rank(one).partial_cmp(&rank(other)).expect("finite"));
        match best {
            Some(node) => self.add(id, node),
            None => {
                _ = self
                    .groups
                    .entry(id)
                    .and_modify(|it| it.turned_down_by = apart.first().copied())
            }
        }
        best.is_some()
    }

    fn best_move(&self, tolerance: f64) -> Option<(GroupId, NodeId, NodeId)> {
        let mut nodes: Vec<_> = self.usable().collect();
        nodes.sort_by(|&one, &other| self.load(one, 0).total_cmp(&self.load(other, 0)));
        nodes.iter().rev().find_map(|&from| {
            let is_movable = |group: &Group| {
                !group.is_left_alone && group.nodes().any(|node| node == from) && self.is_up(group)
            };
            let movable: Vec<_> = self.groups.iter().filter(|(_, it)| is_movable(it)).collect();
            let before = self.load(from, 0);
            let is_lighter =
                |to: &&NodeId| before - self.load(**to, 0) > tolerance || self.weights[*to] == 0;
            nodes.iter().filter(is_lighter).find_map(|&to| {
                let gains = movable.iter().filter_map(|&(&id, _)| {
                    let relief = self.load(from, self.weight(id)) - before;
                    let gain = relief.min(before - self.load(to, self.weight(id)));
                    let is_possible = self.is_apart(id, to, Some(from)) && self.fits(id, to);
                    (gain > LEAST_GAIN * relief && is_possible).then_some((gain, id))
                });
                gains.max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, id)| (id, from, to))
            })
        })
    }

    fn is_up(&self, group: &Group) -> bool {
        group.staying().all(|seat| seat.node.is_some_and(|id| self.nodes[&id].capacity.is_some()))
    }

    /// By address, so that equal nodes are taken in an order that makes sense.
    fn usable(&self) -> impl Iterator<Item = NodeId> {
        let mut nodes: Vec<_> = self.nodes.iter().filter(|(_, it)| it.capacity.is_some()).collect();
        nodes.sort_by_key(|(_, node)| &node.address);
        nodes.into_iter().map(|(&id, _)| id)
    }

    fn weight(&self, group: GroupId) -> u64 {
        self.groups[&group].size + self.growth
    }

    fn load(&self, node: NodeId, more: u64) -> f64 {
        (self.weights[&node] + more) as f64 / self.nodes[&node].capacity.unwrap_or(0).max(1) as f64
    }

    fn are_near(&self, one: NodeId, other: NodeId) -> bool {
        let domain = |node| self.nodes[&node].domain.as_ref();
        one == other || (domain(one).is_some() && domain(one) == domain(other))
    }

    /// Whether the node's failure domain has no replica of the group, but for that on `leaving`.
    fn is_apart(&self, group: GroupId, node: NodeId, leaving: Option<NodeId>) -> bool {
        self.groups[&group].nodes().all(|it| Some(it) == leaving || !self.are_near(it, node))
    }

    fn fits(&self, group: GroupId, node: NodeId) -> bool {
        let group = &self.groups[&group];
        !group.avoided.contains(&node)
            && (group.is_learning_on(node) || group.size <= self.nodes[&node].room)
    }

    fn add(&mut self, group: GroupId, node: NodeId) {
        self.groups.entry(group).and_modify(|it| _ = it.joining.insert(node));
        self.charge(group, node);
    }

    fn charge(&mut self, group: GroupId, node: NodeId) {
        let (weight, size) = (self.weight(group), self.groups[&group].size);
        self.weights.entry(node).and_modify(|it| *it += weight);
        self.nodes.entry(node).and_modify(|it| it.room = it.room.saturating_sub(size));
    }

    /// Its space is not counted as room, since that is freed only after the change.
    fn set_leaving(&mut self, group: GroupId, seat: &Seat, is_leaving: bool) {
        let weight = self.weight(group);
        let Some(Group { leaving, .. }) = self.groups.get_mut(&group) else { return };
        let is_change =
            if is_leaving { leaving.insert(seat.replica) } else { leaving.remove(&seat.replica) };
        if let Some(sum) = seat.node.and_then(|it| self.weights.get_mut(&it)).filter(|_| is_change)
        {
            *sum = if is_leaving { *sum - weight } else { *sum + weight };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    /// Nodes are numbered from 1. Each has a size in GiB, and a domain unless that is empty.
    struct Cluster {
        nodes: Vec<(u64, &'static str)>,
        groups: Vec<(u64, BTreeSet<u64>)>,
    }

    impl Cluster {
        /// With all groups on the first node.
        fn new(nodes: &[(u64, &'static str)], sizes: impl IntoIterator<Item = u64>) -> Self {
            let groups = sizes.into_iter().map(|size| (size * GIB, [1].into())).collect();
            Self { nodes: nodes.to_vec(), groups }
        }

        fn on(&self, node: u64) -> impl Iterator<Item = u64> {
            self.groups.iter().filter(move |(_, nodes)| nodes.contains(&node)).map(|it| it.0 / GIB)
        }

        /// Returns how many replicas were made, and how many groups were turned down.
        fn apply(&mut self, decide: impl Fn(Plan) -> Plan) -> (usize, usize) {
            let address = |nth: u64| nth.to_string().parse::<Address>().unwrap();
            let nodes = (1..).zip(&self.nodes).map(|(nth, &(size, domain))| {
                let domain = (!domain.is_empty()).then(|| domain.into());
                let room = size.saturating_sub(self.on(nth).sum()) * GIB;
                (
                    nth.into(),
                    Node { address: address(nth), domain, capacity: Some(size * GIB), room },
                )
            });
            let seat = |&nth: &u64| {
                let id = NodeId::from(nth);
                Seat { replica: id, address: address(nth), node: Some(id), votes: true }
            };
            let groups = (1..).zip(&self.groups).map(|(nth, (size, nodes))| {
                (GroupId::from(nth), Group::new(*size, nodes.iter().map(seat).collect()))
            });
            let shape = Shape { groups: self.groups.len() as u16, replicas: 3 };
            let plan = decide(Plan::new(shape, nodes.collect(), groups.collect()));
            for (nth, (_, nodes)) in (1..).zip(&mut self.groups) {
                let planned: Vec<_> = plan.groups[&GroupId::from(nth)].nodes().collect();
                *nodes = (1..=self.nodes.len() as u64)
                    .filter(|&it| planned.contains(&it.into()))
                    .collect();
            }
            (plan.changes().iter().map(|it| it.add.len()).sum(), plan.turned_down().count())
        }

        fn spread(&mut self) -> (usize, usize) {
            self.apply(|plan| plan.fill_up().level(0.0))
        }
    }

    #[test]
    fn a_cluster_that_grows_and_shrinks_stays_whole_and_level_by_the_fewest_moves() {
        let mut cluster = Cluster::new(&[(100, "")], [0; 64]);
        for count in 2..=20 {
            cluster.nodes.push((100, ""));
            let (made, _) = cluster.spread();
            let loads: BTreeSet<_> = (1..=count).map(|it| cluster.on(it).count()).collect();
            assert!(loads.last().unwrap() - loads.first().unwrap() <= 1, "{count}");
            assert_eq!(made, cluster.on(count).count());
            assert!(cluster.groups.iter().all(|it| it.1.len() as u64 == count.min(3)));
        }
        for count in (2..=20).rev() {
            cluster.apply(|plan| plan.empty(count.into()));
            cluster.nodes.pop();
            let is_whole = |nodes: &BTreeSet<_>| nodes.len() as u64 == 3.min(count - 1);
            assert!(cluster.groups.iter().all(|(_, it)| is_whole(it) && !it.contains(&count)));
        }
    }

    #[test]
    fn nodes_of_any_size_fill_alike_with_groups_of_any_size() {
        let sizes = [2000, 1000, 1000, 500, 500, 2000, 1000];
        let mut cluster = Cluster::new(&sizes.map(|it| (it, "")), (0..64).map(|it| it * it / 80));
        cluster.spread();
        let shares = (1..).zip(sizes).map(|(nth, size)| 100 * cluster.on(nth).sum::<u64>() / size);
        let shares: BTreeSet<_> = shares.collect();
        assert!(shares.last().unwrap() - shares.first().unwrap() <= 6, "{shares:?}");
        assert_eq!(cluster.apply(|plan| plan.level(0.1)), (0, 0));
    }

    #[test]
    fn no_domain_gets_two_replicas_and_one_that_has_gives_one_up() {
        let mut cluster = Cluster::new(&[(9, "a"), (9, "a"), (9, "b"), (9, "b")], [0; 8]);
        cluster.spread();
        assert!(cluster.groups.iter().all(|(_, it)| it.len() == 2 && it.range(3..).count() == 1));

        cluster.groups.iter_mut().for_each(|group| group.1 = [1, 2, 3].into());
        cluster.spread();
        assert!(cluster.groups.iter().all(|(_, it)| it.len() == 3));
        cluster.nodes.push((9, "c"));
        cluster.spread();
        let domains = |on: &BTreeSet<u64>| on.iter().map(|it| it.div_ceil(2)).collect::<Vec<_>>();
        assert!(cluster.groups.iter().all(|(_, it)| domains(it) == [1, 2, 3]));
    }

    #[test]
    fn a_group_that_fits_nowhere_keeps_its_replica_and_the_others_move() {
        let mut cluster = Cluster::new(&[(99, ""); 3], [50, 1, 1]);
        cluster.spread();
        cluster.nodes.push((10, ""));
        assert_eq!(cluster.apply(|plan| plan.empty(1.into())), (2, 1));
        assert_eq!(cluster.on(1).collect::<Vec<_>>(), [50]);
    }
}
