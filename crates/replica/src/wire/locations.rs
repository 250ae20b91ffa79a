//! Where replicas are now. A group's membership has the address that each was added at.

use std::collections::HashMap;

use parking_lot::RwLock;

use crate::model::raft::Members;
use crate::model::{Address, ClusterMap, GroupId, NodeEntry, ReplicaId};

#[derive(Debug, Default)]
pub(crate) struct Locations(RwLock<HashMap<ReplicaId, (GroupId, Address)>>);

impl Locations {
    pub(crate) fn set(&self, map: &ClusterMap) {
        let all = map.nodes.values().flat_map(|NodeEntry { address, replicas, .. }| {
            replicas.iter().map(|(&group, &id)| (id, (group, address.clone())))
        });
        *self.0.write() = all.collect();
    }

    pub(crate) fn of(&self, replica: ReplicaId, added_at: &Address) -> Address {
        self.0.read().get(&replica).map_or(added_at, |(_, address)| address).clone()
    }

    /// The replicas that nodes say they have of a group, members or not.
    pub(crate) fn of_group(&self, group: GroupId) -> Members {
        let all = self.0.read();
        let of_group = all.iter().filter(|(_, (own, _))| *own == group);
        of_group.map(|(&id, (_, address))| (id, address.clone())).collect()
    }

    pub(crate) fn of_all(&self, members: &Members) -> Members {
        members.iter().map(|(&id, added_at)| (id, self.of(id, added_at))).collect()
    }
}
