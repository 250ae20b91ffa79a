//! Where each node is, and which replicas it has.
//!
//! A node writes only its own entry, and nodes pass on the newest that they have of each. Nothing
//! but speed depends on that being right: a call names the replica that it is for, and any other
//! refuses it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Address, GroupId, NodeId, ReplicaId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ClusterMap {
    pub(crate) nodes: BTreeMap<NodeId, NodeEntry>,
    /// The nodes that the cluster has taken out by itself. Such a one joins again if it comes back.
    pub(crate) lost: BTreeMap<NodeId, LostMark>,
}

/// The greater of two is the newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct LostMark {
    pub(crate) version: u64,
    /// False once it has been added again as the node that it was.
    pub(crate) is_lost: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct NodeEntry {
    /// It rises with each change.
    pub(crate) version: u64,
    pub(crate) address: Address,
    pub(crate) domain: Option<String>,
    pub(crate) replicas: BTreeMap<GroupId, ReplicaId>,
}

/// What a node stores of this.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredMap {
    /// Where it listened when it got its address.
    pub(crate) listen: Option<SocketAddr>,
    /// Its own entry. That stays when it leaves the cluster.
    pub(crate) own: Option<(NodeId, NodeEntry)>,
    pub(crate) others: ClusterMap,
}

/// Where a client looks for a group.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Routes {
    pub(crate) nodes: BTreeSet<Address>,
    /// The nodes that have a replica of each group.
    pub(crate) groups: BTreeMap<GroupId, Vec<Address>>,
}

impl ClusterMap {
    /// Takes what is newer in `other`. Returns whether a node has another address now.
    pub(crate) fn merge(&mut self, other: Self) -> bool {
        for (id, mark) in other.lost {
            self.lost.entry(id).and_modify(|own| *own = mark.max(*own)).or_insert(mark);
        }
        let mut has_moved = false;
        for (id, entry) in other.nodes {
            if self.nodes.get(&id).is_none_or(|old| old.version < entry.version) {
                let address = entry.address.clone();
                has_moved |= self.nodes.insert(id, entry).is_some_and(|old| old.address != address);
            }
        }
        has_moved
    }

    /// Each replica, with its node.
    pub(crate) fn replicas(&self) -> impl Iterator<Item = (ReplicaId, NodeId)> {
        self.nodes
            .iter()
            .flat_map(|(&node, entry)| entry.replicas.values().map(move |&replica| (replica, node)))
    }

    pub(crate) fn routes(&self) -> Routes {
        let mut routes = Routes::default();
        for NodeEntry { address, replicas, .. } in self.nodes.values() {
            routes.nodes.insert(address.clone());
            for &group in replicas.keys() {
                routes.groups.entry(group).or_default().push(address.clone());
            }
        }
        routes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::encode;

    fn entry(version: u64, address: &str) -> NodeEntry {
        let (address, replicas) = (address.parse().unwrap(), [(1.into(), 9.into())].into());
        NodeEntry { version, address, domain: Some("r".into()), replicas }
    }

    fn map(version: u64, address: &str) -> ClusterMap {
        let lost = [(6.into(), LostMark { version, is_lost: version < 3 })].into();
        ClusterMap { nodes: [(5.into(), entry(version, address))].into(), lost }
    }

    #[test]
    fn only_a_newer_entry_replaces_one() {
        let mut own = map(2, "a:1");
        assert!(!own.merge(map(1, "b:1")) && !own.merge(map(2, "b:1")));
        assert_eq!(own, map(2, "a:1"));
        assert!(!own.merge(map(3, "a:1")) && own.merge(map(4, "b:1")));
        assert_eq!(own, map(4, "b:1"));
    }

    #[test]
    fn it_is_stored_in_these_bytes() {
        let (listen, own) = (Some(([127, 0, 0, 1], 7).into()), Some((4.into(), entry(3, "a:1"))));
        assert_eq!(
            hex::encode(encode(&StoredMap { listen, own, others: map(2, "b:1") })),
            "01007f00000107\
             01040303613a31010172010109\
             01050203623a31010172010109\
             01060201"
        );
    }
}
