//! What a group is asked: the entries of its log, what applying them gives, and reads.

use std::fmt;

use bluestore::{Bytes, Query, ReadRequest, WriteRequest};
use serde::{Deserialize, Serialize};

use super::ids::{LogIndex, SessionId};
use crate::error::Result;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Command {
    Change(Ticket, WriteRequest),
    /// Every replica reads the [`Window`] around this byte of an object, which is named as it is
    /// stored. One that cannot gets it from another, and writes it anew.
    Mend {
        object: Bytes,
        offset: u64,
    },
    /// Removes the hidden object of an upload that nobody goes on with.
    Expire {
        object: Bytes,
    },
    /// A state that has no running hash starts one here.
    StartHash,
}

/// Names one commit, however often it is sent.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) session: SessionId,
    /// Higher than that of the session's commit before.
    pub(crate) number: u64,
    /// An entry that was applied before the commit was first sent.
    pub(crate) after: LogIndex,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum GroupRead {
    /// A page of the group's own collections, as the keys of entries.
    Collections(Query),
    /// A read within one of them.
    Objects(ReadRequest),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Outcome {
    /// What became of the change, now or when it first came.
    Decided(Result<()>),
    /// It was not applied now, since nobody knows any more whether it was before.
    Forgotten,
    /// This replica has not applied it itself. Sending it again gives the outcome.
    AskAgain,
}

/// An aligned part of an object that can be rewritten without reading anything of the old.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Window {
    /// The data and its offsets. The rest is holes.
    pub(crate) runs: Vec<(u64, Bytes)>,
}

impl Window {
    /// That of a compressed blob, which is damaged or intact as a whole.
    pub(crate) const SIZE: u64 = 64 << 10;
}

/// Without the data, since openraft logs it.
impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Change(ticket, _) => write!(f, "change {} of {}", ticket.number, ticket.session),
            Self::Mend { .. } => f.write_str("mend"),
            Self::Expire { .. } => f.write_str("expire"),
            Self::StartHash => f.write_str("start hash"),
        }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
