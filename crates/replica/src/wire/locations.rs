//! Where replicas are now. A group's membership has the address that each was added at.

use std::collections::HashMap;

use parking_lot::RwLock;

use crate::model::raft::Members;
use crate::model::{Address, ClusterMap, ReplicaId};

#[derive(Debug, Default)]
pub(crate) struct Locations(RwLock<HashMap<ReplicaId, Address>>);

impl Locations {
    pub(crate) fn set(&self, map: &ClusterMap) {
        *self.0.write() = map.replicas().map(|(id, _, node)| (id, node.address.clone())).collect();
    }

    pub(crate) fn of(&self, replica: ReplicaId, added_at: &Address) -> Address {
        self.0.read().get(&replica).unwrap_or(added_at).clone()
    }

    pub(crate) fn of_all(&self, members: &Members) -> Members {
        members.iter().map(|(&id, added_at)| (id, self.of(id, added_at))).collect()
    }
}
