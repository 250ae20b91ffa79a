//! Names and numbers, and what is fixed when a cluster is founded.

use std::str::FromStr;

use derive_more::{Display, From};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::error::{Error, ErrorKind, Result};

/// An entry's place in its group's log.
pub(crate) type LogIndex = u64;

/// From the system's generator, so that a restored machine does not repeat it.
pub(super) fn random() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}

macro_rules! random_ids {
    ($($(#[$doc:meta])* $name:ident),*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize, Display, From)]
        #[display("{_0:016x}")]
        pub(crate) struct $name(u64);

        impl $name {
            pub(crate) fn random() -> Self {
                Self(random())
            }
        }
    )*};
}

random_ids! {
    /// Tells apart two clusters of one name.
    ClusterId,
    /// One copy of one group: what Raft calls a node. A copy that is made anew has a new id, so
    /// nobody takes it for the one whose votes and entries it has lost.
    ReplicaId,
    /// A node's time from one start to the next.
    RunId,
    /// A line of commits, of which one at a time is under way.
    SessionId,
    /// A state as of one entry, which a replica holds for a caller.
    SnapshotId
}

impl SnapshotId {
    pub(super) fn as_seed(self) -> u64 {
        self.0
    }
}

/// A Raft group. Those from 1 on hold the collections.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Display, From,
)]
pub struct GroupId(u16);

impl GroupId {
    /// The group that every node is in. It holds no data: its members are the list of nodes.
    pub const ROSTER: Self = Self(0);

    /// Its place among those that hold collections, from 0.
    pub(crate) fn rank(self) -> u64 {
        self.0.saturating_sub(1).into()
    }
}

/// A cluster's name: up to 64 ASCII letters, digits, dots, hyphens and underscores.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(try_from = "String")]
pub struct ClusterName(String);

impl FromStr for ClusterName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if (1..=64).contains(&text.len()) && text.bytes().all(is_allowed) {
            return Ok(Self(text.to_owned()));
        }
        Err(ErrorKind::BadConfig.because(format_args!(
            "{text:?} is not a cluster's name: expected 1 to 64 of a-z, A-Z, 0-9, '.', '-' and '_'"
        )))
    }
}

impl TryFrom<String> for ClusterName {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

/// How a cluster spreads its data. It is fixed at the founding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shape {
    /// How many groups hold collections: 1 to 1,024, and 8 by default.
    pub groups: u16,
    /// How many nodes have a copy of each group: 1 to 9, and 3 by default.
    pub replicas: u8,
}

impl Default for Shape {
    fn default() -> Self {
        Self { groups: 8, replicas: 3 }
    }
}

impl Shape {
    /// The group that holds a collection, whether or not that exists.
    pub fn group_of(self, collection: &str) -> GroupId {
        let hash = XxHash3_64::oneshot(collection.as_bytes());
        GroupId(1 + (hash % u64::from(self.groups.max(1))) as u16)
    }

    pub(crate) fn data_groups(self) -> impl Iterator<Item = GroupId> {
        (1..=self.groups).map(GroupId)
    }

    pub(crate) fn all_groups(self) -> impl Iterator<Item = GroupId> {
        (0..=self.groups).map(GroupId)
    }

    pub(crate) fn check(self) -> Result<()> {
        let problem = match self {
            Self { groups: 1..=1024, replicas: 1..=9 } => return Ok(()),
            Self { replicas: 1..=9, groups } => format!("1 to 1024 groups, not {groups}"),
            Self { replicas, .. } => format!("1 to 9 replicas of each group, not {replicas}"),
        };
        Err(ErrorKind::BadConfig.because(format_args!("a cluster has {problem}")))
    }
}

/// What every node of a cluster knows of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Charter {
    pub(crate) name: ClusterName,
    pub(crate) id: ClusterId,
    pub(crate) shape: Shape,
}
