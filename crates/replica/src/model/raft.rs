//! openraft's types, with ours filled in. None of them is part of this crate's API.

use std::collections::BTreeMap;

use openraft::EntryPayload;
use openraft::type_config::alias::{
    EntryOf, LeaderIdOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf,
};
use openraft::vote::RaftTerm;
use serde::{Deserialize, Serialize};

use super::ids::random;
use super::{Address, Change, Command, Outcome, ReplicaId};

openraft::declare_raft_types!(
    pub(crate) Types: D = Command, R = Outcome, NodeId = ReplicaId, Node = Address, Term = Term
);

/// It rises by a random step. So a replica that has forgotten a term of its own does not lead in that
/// again, and two histories never have different entries with one id.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    derive_more::Display,
    derive_more::From,
)]
pub(crate) struct Term(u64);

/// It leaves room for 2^40 elections.
const LARGEST_STEP: u64 = 1 << 24;

impl RaftTerm for Term {
    fn next(&self) -> Self {
        Self(self.0 + 1 + random() % LARGEST_STEP)
    }

    fn as_u64(&self) -> Option<u64> {
        Some(self.0)
    }
}

pub(crate) type Entry = EntryOf<Types>;
pub(crate) type LeaderId = LeaderIdOf<Types>;
pub(crate) type LogId = LogIdOf<Types>;
pub(crate) type Membership = StoredMembershipOf<Types>;
pub(crate) type SnapshotMeta = SnapshotMetaOf<Types>;
pub(crate) type Vote = VoteOf<Types>;

/// Some replicas of a group, and where they are.
pub(crate) type Members = BTreeMap<ReplicaId, Address>;

pub(crate) fn change_in(entry: &mut Entry) -> Option<&mut Change> {
    match &mut entry.payload {
        EntryPayload::Normal(Command::Change(_, change)) => Some(change),
        _ => None,
    }
}

pub(crate) fn is_unreadable(entry: &Entry) -> bool {
    matches!(entry.payload, EntryPayload::Normal(Command::Unreadable))
}

/// Voters and learners alike.
pub(crate) fn members(membership: &Membership) -> Members {
    membership.nodes().map(|(&id, address)| (id, address.clone())).collect()
}
