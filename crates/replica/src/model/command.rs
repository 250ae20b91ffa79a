//! What a group is asked: the entries of its log, what applying them gives, and reads.

use std::ops::Range;

use bluestore::{Bytes, ObjectRequest, Query, ReadRequest, WriteRequest};
use serde::{Deserialize, Serialize};

use super::ids::{LogIndex, SessionId};
use crate::error::Result;

/// It prints without the data, since openraft logs it.
#[derive(Clone, Serialize, Deserialize, derive_more::Debug, derive_more::Display)]
#[display("{self:?}")]
pub(crate) enum Command {
    #[debug("write {} of {}", _0.number, _0.session)]
    Write(Ticket, WriteRequest),
    /// Every replica reads the [`Window`] around this byte of an object, which is named as it is
    /// stored. One that cannot gets it from another, and writes it anew.
    Repair { object: Bytes, offset: u64 },
    /// Removes the hidden object of an upload that nobody goes on with.
    Expire { object: Bytes },
    /// A state that has no running hash starts one here.
    StartHash,
    /// Gives an object, which is named as it is stored, an incarnation unless it has one.
    Identify { object: Bytes },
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

impl GroupRead {
    /// A guess, which takes a single value for short.
    pub(crate) fn may_give_more_than(&self, bytes: u64) -> bool {
        match self {
            Self::Objects(ReadRequest::Object { request, .. }) => match request {
                ObjectRequest::Read { len, .. } => *len > bytes,
                request => matches!(request, ObjectRequest::Entries { .. }),
            },
            Self::Objects(request) => matches!(request, ReadRequest::List { .. }),
            _ => true,
        }
    }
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

    pub(crate) fn around(offset: u64) -> Range<u64> {
        let start = offset - offset % Self::SIZE;
        start..start.saturating_add(Self::SIZE)
    }
}
