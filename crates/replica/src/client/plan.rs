//! Decides which nodes have which groups. Nothing here does anything.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Address, GroupId};

/// Adds a replica, removes one, or does both in one change.
#[derive(Debug, PartialEq)]
pub(super) struct Move {
    pub(super) group: GroupId,
    pub(super) from: Option<Address>,
    pub(super) to: Option<Address>,
}

pub(super) struct Plan {
    groups: BTreeMap<GroupId, BTreeSet<Address>>,
    /// How many replicas each node has that may get more.
    loads: BTreeMap<Address, usize>,
    pub(super) moves: Vec<Move>,
}

impl Plan {
    pub(super) fn new(
        groups: BTreeMap<GroupId, BTreeSet<Address>>,
        usable: BTreeSet<Address>,
    ) -> Self {
        let load = |node: &Address| groups.values().filter(|nodes| nodes.contains(node)).count();
        let loads = usable.iter().map(|node| (node.clone(), load(node))).collect();
        Self { groups, loads, moves: Vec::new() }
    }

    /// Moves all groups off a node. One that has nowhere to go loses that replica.
    pub(super) fn empty(mut self, node: &Address) -> Self {
        self.loads.remove(node);
        for group in self.groups_where(|nodes| nodes.contains(node)) {
            self.add(Move { group, from: Some(node.clone()), to: self.idlest_without(group) });
        }
        self
    }

    pub(super) fn fill_up_to(mut self, replicas: usize) -> Self {
        for group in self.groups_where(|_| true) {
            while self.groups[&group].len() < replicas
                && let to @ Some(_) = self.idlest_without(group)
            {
                self.add(Move { group, from: None, to });
            }
        }
        self
    }

    /// Moves groups until no node has two more than another.
    pub(super) fn level(mut self) -> Self {
        while let Some((from, &most)) = self.loads.iter().max_by_key(|(_, load)| **load)
            && let Some((to, &least)) = self.loads.iter().min_by_key(|(_, load)| **load)
            && most > least + 1
            && let Some(&group) =
                self.groups_where(|it| it.contains(from) && !it.contains(to)).first()
        {
            self.add(Move { group, from: Some(from.clone()), to: Some(to.clone()) });
        }
        self
    }

    fn groups_where(&self, wanted: impl Fn(&BTreeSet<Address>) -> bool) -> Vec<GroupId> {
        self.groups.iter().filter(|(_, nodes)| wanted(nodes)).map(|(&group, _)| group).collect()
    }

    fn idlest_without(&self, group: GroupId) -> Option<Address> {
        let others = self.loads.iter().filter(|(node, _)| !self.groups[&group].contains(node));
        others.min_by_key(|(_, load)| **load).map(|(node, _)| node.clone())
    }

    fn add(&mut self, step: Move) {
        let nodes = self.groups.entry(step.group).or_default();
        if let Some(from) = &step.from {
            nodes.remove(from);
            self.loads.entry(from.clone()).and_modify(|load| *load -= 1);
        }
        if let Some(to) = &step.to {
            nodes.insert(to.clone());
            self.loads.entry(to.clone()).and_modify(|load| *load += 1);
        }
        self.moves.push(step);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(nth: u16) -> Address {
        nth.to_string().parse().unwrap()
    }

    #[test]
    fn a_cluster_that_grows_and_shrinks_stays_whole_and_level_by_the_fewest_moves() {
        let mut groups: BTreeMap<_, _> = (1..=64).map(|it| (it.into(), [node(1)].into())).collect();
        for count in 2..=20 {
            let plan = Plan::new(groups, (1..=count).map(node).collect()).fill_up_to(3).level();
            let (least, most) =
                (plan.loads.values().min().unwrap(), plan.loads.values().max().unwrap());
            assert!(most - least <= 1 && plan.moves.len() == plan.loads[&node(count)], "{count}");
            assert!(plan.groups.values().all(|nodes| nodes.len() == usize::from(count.min(3))));
            groups = plan.groups;
        }
        for count in (2..=20).rev() {
            let plan = Plan::new(groups, (1..=count).map(node).collect()).empty(&node(count));
            let is_whole = |nodes: &BTreeSet<_>| nodes.len() == usize::from(3.min(count - 1));
            assert!(plan.groups.values().all(|it| is_whole(it) && !it.contains(&node(count))));
            groups = plan.groups;
        }
    }
}
