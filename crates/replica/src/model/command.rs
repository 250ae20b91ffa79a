//! What a group is asked: the entries of its log, what applying them gives, and reads.

use bluestore::{Bytes, ObjectRequest, Query, ReadRequest, WriteRequest};
use serde::{Deserialize, Serialize};

use super::ids::{LogIndex, SessionId};
use super::scrub::ScrubProgress;
use crate::error::Result;

/// It prints without the data, since openraft logs it.
#[derive(Clone, Serialize, Deserialize, derive_more::Debug, derive_more::Display)]
#[display("{self:?}")]
pub(crate) enum Command {
    /// An earlier release's `Change`. It is applied by that release's rules.
    #[debug("write {} of {}", _0.number, _0.session)]
    Write(Ticket, WriteRequest),
    /// Every replica reads the [window](super::Window) around this byte of an object, which is
    /// named as it is stored. One that has bad blocks there gets them from the others.
    Repair { object: Bytes, offset: u64 },
    /// Removes the hidden object of an upload that nobody goes on with.
    Expire { object: Bytes },
    /// A state that has no running hash starts one here.
    StartHash,
    /// Gives an object, which is named as it is stored, an incarnation unless it has one.
    Identify { object: Bytes },
    #[debug("change {} of {}", _0.number, _0.session)]
    Change(Ticket, Change),
    /// Records how far the scrub is. Its next slice is compared as it is at this entry.
    Scrub(ScrubProgress),
    /// Stands in for an entry that is damaged here, and that no other replica has given. It is
    /// never stored, sent or applied.
    #[serde(skip)]
    Unreadable,
}

/// What a client asks for.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Change {
    /// The only one that it touches. A request to go on with an upload does not name that.
    pub(crate) collection: String,
    pub(crate) request: WriteRequest,
}

impl Change {
    pub(crate) fn operations(&self) -> impl Iterator<Item = bluestore::Operation> {
        self.request.transaction().into_iter().flat_map(bluestore::Transaction::operations)
    }

    /// Gives `edit` the offset and the data of each of its writes.
    pub(crate) fn edit_writes(&mut self, mut edit: impl FnMut(u64, &mut Bytes)) {
        use WriteRequest::{Commit, Upload};
        let (Commit { transaction, .. } | Upload { transaction, .. }) = &mut self.request else {
            return;
        };
        let edited = transaction.operations().map(|mut operation| {
            if let bluestore::Operation::Write { offset, data, .. } = &mut operation {
                edit(*offset, data);
            }
            operation
        });
        *transaction = edited.collect();
    }

    /// Whether it may set or end its collection's quota.
    pub(crate) fn affects_quota(&self) -> bool {
        use bluestore::Operation::{RemoveCollection, SetQuota};
        self.operations().any(|it| matches!(it, SetQuota { .. } | RemoveCollection))
    }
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
