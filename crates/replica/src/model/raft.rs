//! openraft's types, with ours filled in. None of them is part of this crate's API.

use std::collections::BTreeMap;

use openraft::type_config::alias::{
    EntryOf, LeaderIdOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf,
};

use super::{Address, Command, Outcome, ReplicaId};

openraft::declare_raft_types!(
    pub(crate) Types: D = Command, R = Outcome, NodeId = ReplicaId, Node = Address
);

pub(crate) type Entry = EntryOf<Types>;
pub(crate) type LeaderId = LeaderIdOf<Types>;
pub(crate) type LogId = LogIdOf<Types>;
pub(crate) type Membership = StoredMembershipOf<Types>;
pub(crate) type SnapshotMeta = SnapshotMetaOf<Types>;
pub(crate) type Vote = VoteOf<Types>;

/// Some replicas of a group, and where they are.
pub(crate) type Members = BTreeMap<ReplicaId, Address>;

/// Voters and learners alike.
pub(crate) fn members(membership: &Membership) -> Members {
    membership.nodes().map(|(&id, address)| (id, address.clone())).collect()
}
