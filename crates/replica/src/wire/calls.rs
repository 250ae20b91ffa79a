//! Every call, with its arguments and its reply.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, SystemTime};

use bluestore::{Bytes, ReadReply};
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, ConflictHint, SnapshotResponse,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::SHORT_MESSAGE;
use crate::error::Error;
use crate::model::raft::{self, Entry, LeaderId, LogId, Members, SnapshotMeta, Types};
use crate::model::{
    Address, Basis, Change, Charter, ClusterMap, Digest, GroupId, GroupRead, History, Lineages,
    LogIndex, NodeId, Outcome, Part, Place, Quorum, ReplicaId, Room, Routes, ScrubPass, Shape,
    Slice, SliceEnd, SnapshotId, Tenure, Ticket, Use, Window,
};

type Edit<'a> = dyn FnMut(&mut Bytes) + 'a;

pub(crate) trait Call: Clone + Serialize + DeserializeOwned + Send + Sync {
    const PATH: &str;
    type Reply: Serialize + DeserializeOwned + Send;

    /// Whether the reply is likely to be bulk data.
    fn has_long_reply(&self) -> bool {
        false
    }

    /// Gives `edit` the data of each write that it carries.
    fn edit_writes(&mut self, _edit: &mut Edit<'_>) {}
}

/// Why a call has no reply.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
pub(crate) enum CallError {
    /// Nothing was done. One of `others` may know more.
    #[error("it does not lead the group, or cannot reach a majority")]
    Elsewhere { leader: Option<Address>, others: Vec<Address> },
    /// It may or may not have been done.
    #[error("{0}")]
    Lost(String),
    /// Asking again would not help.
    #[error(transparent)]
    Refused(#[from] Error),
}

impl CallError {
    pub(crate) fn lost(cause: impl ToString) -> Self {
        Self::Lost(cause.to_string())
    }
}

macro_rules! calls {
    ($(
        $(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),* } -> $reply:ty
        $(, long if $is_long:expr)? $(, with changes $writes:expr)?;
    )*) => {$(
        $(#[$doc])*
        #[derive(Clone, Serialize, Deserialize)]
        pub(crate) struct $name { $(pub(crate) $field: $type),* }

        impl Call for $name {
            const PATH: &str = concat!("/bluestore.replica.v3.Node/", stringify!($name));
            type Reply = $reply;

            $(fn has_long_reply(&self) -> bool {
                let is_long: fn(&Self) -> bool = $is_long;
                is_long(self)
            })?

            $(fn edit_writes(&mut self, edit: &mut Edit<'_>) {
                let changes: fn(&mut Self) -> Vec<&mut Change> = $writes;
                changes(self).into_iter().for_each(|it| it.edit_writes(|_, data| edit(data)));
            })?
        }
    )*};
}

// To any node.
calls! {
    Report {} -> NodeReport;
    /// Starts a cluster with this one node, which is reached at `address`.
    Found { address: Address, shape: Shape } -> ();
    /// Makes an empty replica, unless the node has one. That of the roster joins the cluster.
    Host { charter: Charter, group: GroupId } -> ReplicaId;
    /// Removes the node's replica of a group, if the group's leader says that it is no member.
    Release { group: GroupId } -> ();
    /// A client's first call. The node looks for its peers at those of `nodes` that are new to it.
    Locate { nodes: Vec<Address> } -> (Charter, Routes);
    /// Gives the entries that are newer than `known`, and takes the caller's own.
    SwapMaps { own: ClusterMap, known: BTreeMap<NodeId, u64> } -> ClusterMap;
    /// From another node. Each tells its own lineage, and what it has seen of the other's. The
    /// caller adds those of nodes that have left.
    Gossip { lineages: Lineages } -> Lineages;
}

// To a group's leader.
calls! {
    Commit { group: GroupId, ticket: Ticket, change: Change } -> (LogIndex, Outcome),
        with changes |it| vec![&mut it.change];
    /// With a tenure, the caller asks its [`Quorum`] to [`Confirm`] the leader. If it names none or
    /// a past one, the leader asks a majority itself, and gives a quorum for the next read.
    Read { group: GroupId, request: GroupRead, tenure: Option<Tenure> }
        -> (Result<ReadReply, Error>, Option<Quorum>),
        long if |it| it.request.may_give_more_than(SHORT_MESSAGE);
    /// An entry of this leader's that has been applied.
    Position { group: GroupId } -> LogId;
    /// The committed membership.
    CallRoll { group: GroupId } -> Roll;
    /// Takes a step from the voters `from` towards the voters `to`, and no learners.
    Reshape { group: GroupId, from: BTreeSet<ReplicaId>, to: Members } -> Progress;
    /// Whether the group has a use for a replica, which must not give up the entry `kept`. The
    /// lineages may show it that it must keep more.
    CheckReplica { replica: Target, kept: Option<LogId> } -> (Standing, Lineages);
    HandOver { group: GroupId, to: ReplicaId } -> ();
}

// To a replica, mostly from another.
calls! {
    /// Fails unless it follows this leader, and has voted for no later one.
    Confirm { to: Target, leader: LeaderId } -> ();
    Append {
        to: Target,
        request: AppendEntriesRequest<Types>,
        credentials: Option<Credentials>,
        digest: Option<Digest>
    } -> (Appended, Room),
        with changes |it| it.request.entries.iter_mut().filter_map(raft::change_in).collect();
    Vote { to: Target, request: VoteRequest<Types>, credentials: Credentials }
        -> VoteResponse<Types>;
    PreVote { to: Target, request: VoteRequest<Types>, credentials: Credentials }
        -> VoteResponse<Types>;
    /// Asks how far a replica's log is, and whether it has or had the entry `kept`.
    Probe { to: Target, kept: Option<LogId> } -> LogReport;
    /// Asks for a hash that tells whether the replica sides with one that has applied up to `index`.
    CompareHash { to: Target, index: LogIndex } -> Option<Digest>;
    TakeOver { to: Target, request: TransferLeaderRequest<Types> } -> TransferLeaderResponse<Types>;
    /// Has a replica fetch a state that is at least as new as `meta`, and install it.
    Fill { to: Target, vote: raft::Vote, meta: SnapshotMeta, credentials: Credentials }
        -> SnapshotResponse<Types>;
    CopyEntry { to: Target, id: LogId } -> Entry, long if |_| true;
}

// About a replica's state. What a stream holds, it holds until the caller drops it.
calls! {
    /// To the leader. Holds a snapshot, which is as of the entry in the reply.
    TakeSnapshot { group: GroupId, collection: Option<String> } -> (Target, SnapshotId, LogIndex);
    /// `None` if only the live state can tell.
    ReadSnapshot { to: Target, snapshot: SnapshotId, request: GroupRead } -> Option<ReadReply>,
        long if |it| it.request.may_give_more_than(SHORT_MESSAGE);
    /// Holds room in the replica's store for a commit.
    Reserve { to: Target, bytes: u64, purpose: Use } -> ();
    /// Holds a snapshot and streams it, if it has `at_least` and has followed no leader after `under`.
    CopyState { to: Target, basis: Basis, at_least: Option<LogId>, under: Option<LeaderId> } -> Part;
    CopyBlocks { to: Target, snapshot: SnapshotId, object: Bytes, ranges: Vec<Range<u64>> }
        -> Vec<Window>, long if |_| true;
    /// To the leader, which puts a `Repair` into the log.
    Repair { group: GroupId, place: Place } -> ();
    /// What the replica read when it applied the `Repair` at this index.
    CopyWindow { to: Target, index: LogIndex } -> Window, long if |_| true;
    /// Reads the slice that the `Scrub` at this index starts.
    ScrubSlice { to: Target, index: LogIndex, end: SliceEnd } -> Slice;
    /// Says that its objects differ from a majority's.
    Distrust { to: Target } -> ();
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) group: GroupId,
    pub(crate) replica: ReplicaId,
}

/// openraft's [`AppendResult`], which has no encoding.
#[derive(Serialize, Deserialize)]
pub(crate) enum Appended {
    UpTo(Option<LogId>),
    Conflict { at: LogId, hint: Option<Vec<LogId>> },
    HigherVote(raft::Vote),
}

impl From<AppendResult<Types>> for Appended {
    fn from(result: AppendResult<Types>) -> Self {
        match result {
            Ok(last) => Self::UpTo(last),
            Err(AppendError::Conflict { log_id, hint }) => {
                Self::Conflict { at: log_id, hint: hint.map(|it| it.log_ids) }
            }
            Err(AppendError::HigherVote(vote)) => Self::HigherVote(vote),
        }
    }
}

impl From<Appended> for AppendResult<Types> {
    fn from(appended: Appended) -> Self {
        match appended {
            Appended::UpTo(last) => Ok(last),
            Appended::Conflict { at, hint } => {
                Err(AppendError::Conflict { log_id: at, hint: hint.map(ConflictHint::new) })
            }
            Appended::HigherVote(vote) => Err(AppendError::HigherVote(vote)),
        }
    }
}

/// What a candidate or a leader shows before a replica lets Raft hear it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Credentials {
    pub(crate) history: History,
    pub(crate) lineages: Lineages,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LogReport {
    pub(crate) vote: Option<LeaderId>,
    pub(crate) last: Option<LogId>,
    pub(crate) has_kept: bool,
    pub(crate) voters: Members,
    pub(crate) is_torn: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Progress {
    UnderWay,
    /// The leader does not hear from this new member.
    Unreached(ReplicaId),
    /// Most of the new voters do not answer, so the change would stop the group.
    Blocked,
    /// Somebody else has changed the voters.
    Superseded,
    Done,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Standing {
    Member,
    /// The membership that this entry set lacks it.
    Removed(LogIndex),
    /// It is no member, and has entries that the group lacks.
    Diverged,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NodeReport {
    /// `None` until it has joined a cluster.
    pub(crate) charter: Option<Charter>,
    /// Where it tells the others that it is.
    pub(crate) address: Option<Address>,
    pub(crate) domain: Option<String>,
    pub(crate) heal_after: Option<Duration>,
    /// The nodes that have lately answered it.
    pub(crate) hears: BTreeSet<NodeId>,
    pub(crate) room: Room,
    pub(crate) health: bluestore::Health,
    /// Whether its disk hangs.
    pub(crate) is_hung: bool,
    pub(crate) replicas: Vec<ReplicaReport>,
    /// `None` without TLS.
    pub(crate) certificate_expiry: Option<SystemTime>,
}

impl NodeReport {
    pub(crate) fn id(&self) -> Option<NodeId> {
        self.replica_of(GroupId::ROSTER).map(|it| it.target.replica)
    }

    pub(crate) fn replica_of(&self, group: GroupId) -> Option<&ReplicaReport> {
        self.replicas.iter().find(|it| it.target.group == group)
    }

    pub(crate) fn replica(&self, target: Target) -> Option<&ReplicaReport> {
        self.replica_of(target.group).filter(|it| it.target.replica == target.replica)
    }

    pub(crate) fn has_diverged(&self) -> bool {
        self.replicas.iter().any(|replica| replica.has_diverged)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ReplicaReport {
    pub(crate) target: Target,
    /// Whether it leads, and has lately heard from a majority.
    pub(crate) leads: bool,
    /// Whether its store cannot take the entries or the state that it needs.
    pub(crate) lacks_room: bool,
    /// Whether its state is being refilled, or waits for that.
    pub(crate) is_refilling: bool,
    /// Its bad blocks that no other replica has made good.
    pub(crate) lost_blocks: u64,
    pub(crate) last_scrub: Option<ScrubPass>,
    pub(crate) is_rolled_back: bool,
    pub(crate) has_diverged: bool,
    /// About how much space a copy of its state takes.
    pub(crate) size: u64,
    pub(crate) applied: Option<LogIndex>,
    /// The running hash as of `applied`.
    pub(crate) hash: Option<u64>,
    /// The members that have lately answered it as their leader, and itself.
    pub(crate) in_touch: BTreeSet<ReplicaId>,
    pub(crate) roll: Roll,
}

/// A group's membership.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Roll {
    /// The entry that set it.
    pub(crate) index: LogIndex,
    pub(crate) members: Members,
    /// Those members whose votes count, or will once a change has ended.
    pub(crate) voters: BTreeSet<ReplicaId>,
}

impl Roll {
    pub(crate) fn of(membership: &raft::Membership) -> Self {
        Self {
            index: membership.log_id().map_or(0, |id| id.index),
            members: raft::members(membership),
            voters: membership.get_joint_config().last().cloned().unwrap_or_default(),
        }
    }

    pub(crate) fn voting_members(&self) -> Members {
        let voters = self.members.iter().filter(|(id, _)| self.voters.contains(id));
        voters.map(|(&id, address)| (id, address.clone())).collect()
    }
}
