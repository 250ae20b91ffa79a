//! Reading a state as its users see it, and rewriting a damaged part of it.

use bluestore::{
    Bytes, CollectionStat, Incarnation, ObjectRequest, Page, Query, ReadReply, ReadRequest,
    Readable, RemoteCause, Stat, Store, Transaction,
};

use super::names::{self, COLLECTIONS, INCARNATIONS};
use super::refusal::{ApplyError, no_such_collection};
use crate::error::{Error, ErrorKind};
use crate::model::limits::{MAX_EXTENTS, MAX_PAYLOAD, at_most};
use crate::model::{GroupRead, LogIndex, Window, decode};

#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) store: &'a Store,
    /// The state's collection.
    pub(super) state: &'a str,
}

pub(crate) enum Answer {
    Reply(ReadReply),
    /// The object with this stored name has no incarnation yet.
    Unidentified(Bytes),
}

impl View<'_> {
    /// Entries are applied meanwhile, so each answer comes from one call of the store. Checking the
    /// collection before does no harm, since it is empty when it goes and when it comes.
    pub(super) fn read(self, request: GroupRead) -> Result<Answer, ApplyError> {
        Ok(Answer::Reply(match request {
            GroupRead::Collections(query) => {
                ReadReply::Entries(self.store.omap_list(self.state, COLLECTIONS, &query)?)
            }
            GroupRead::Objects(ReadRequest::StatCollection { collection }) => {
                self.require_collection(&collection)?;
                ReadReply::CollectionStat(CollectionStat::default())
            }
            GroupRead::Objects(ReadRequest::List { collection, query }) => {
                self.require_collection(&collection)?;
                ReadReply::Names(self.list(&collection, &query)?)
            }
            GroupRead::Objects(ReadRequest::Object { collection, name, request }) => {
                self.require_collection(&collection)?;
                return self.read_object(names::object(&collection, &name)?, request);
            }
            GroupRead::Objects(_) => return Err(Error::needs_one_store().into()),
        }))
    }

    /// The store answers, within what one message holds.
    fn read_object(self, object: Bytes, mut request: ObjectRequest) -> Result<Answer, ApplyError> {
        match &mut request {
            ObjectRequest::Read { len, .. } => *len = (*len).min(MAX_PAYLOAD + 1),
            ObjectRequest::Extents { limit, .. } => *limit = (*limit).min(MAX_EXTENTS + 1),
            // Each replica's store has its own.
            ObjectRequest::Placements { .. }
            | ObjectRequest::Lineage
            | ObjectRequest::FreedByRemoval => {
                return Err(Error::needs_one_store().into());
            }
            ObjectRequest::Incarnation => return self.read_incarnation(object),
            _ => {}
        }
        let reply = self.store.answer(request.of(self.state, object))?;
        match &reply {
            ReadReply::Data(data) => {
                at_most(MAX_PAYLOAD, data.len() as u64, "bytes or more in one read")?;
            }
            ReadReply::Extents(extents) => {
                at_most(MAX_EXTENTS as u64, extents.len() as u64, "extents or more in one reply")?;
            }
            _ => {}
        }
        Ok(Answer::Reply(reply))
    }

    fn read_incarnation(self, object: Bytes) -> Result<Answer, ApplyError> {
        if let Some(index) = self.incarnation(&object)? {
            return Ok(Answer::Reply(ReadReply::Incarnation(Incarnation::from_caller(index))));
        }
        Ok(self.store.stat(self.state, &object).map(|_| Answer::Unidentified(object))?)
    }

    /// `None` if the object is missing, or has none yet.
    pub(super) fn incarnation(self, object: &[u8]) -> bluestore::Result<Option<LogIndex>> {
        if !self.store.exists(self.state, INCARNATIONS)? {
            return Ok(None);
        }
        let row = self.store.omap_get(self.state, INCARNATIONS, object)?;
        let index = row.map(|bytes| decode(&bytes)).transpose();
        index.map_err(|error| RemoteCause::Damage.because(error).into())
    }

    pub(super) fn list(self, collection: &str, query: &Query) -> bluestore::Result<Page<Vec<u8>>> {
        names::list(collection, query, |query| self.store.list(self.state, query))
    }

    pub(super) fn has_collection(self, collection: &str) -> Result<bool, ApplyError> {
        names::check_collection(collection)?;
        Ok(self.store.omap_get(self.state, COLLECTIONS, collection)?.is_some())
    }

    pub(super) fn require_collection(self, collection: &str) -> Result<(), ApplyError> {
        if self.has_collection(collection)? {
            Ok(())
        } else {
            Err(no_such_collection(collection).into())
        }
    }

    pub(super) fn require_upload(self, hidden: &[u8]) -> Result<(), ApplyError> {
        let gone = "the upload was idle for too long, and has been abandoned";
        if self.store.exists(self.state, hidden)? {
            Ok(())
        } else {
            Err(ErrorKind::NoSuchObject.because(gone).into())
        }
    }
}

/// Repair. Neither call changes what the object holds, nor its version.
impl View<'_> {
    pub(super) fn read_window(self, object: &[u8], offset: u64) -> bluestore::Result<Window> {
        let View { store, state } = self;
        let mut runs = Vec::new();
        if store.exists(state, object)? {
            for run in store.extents(state, object, Window::around(offset), usize::MAX)? {
                runs.push((run.start, store.read(state, object, run.start, run.end - run.start)?));
            }
        }
        Ok(Window { runs })
    }

    pub(super) fn rewrite_window(
        self,
        object: &[u8],
        offset: u64,
        window: Window,
    ) -> bluestore::Result<()> {
        let View { store, state } = self;
        let (range, Stat { size, version, .. }) =
            (Window::around(offset), store.stat(state, object)?);
        let mut change = Transaction::new();
        change.assign_version(version.assigned().unwrap_or(0));
        // Zeroing a part of the last block would read the rest of it.
        if range.end < size {
            change.zero(object, range.start, Window::SIZE);
        } else {
            change.truncate(object, range.start.min(size)).truncate(object, size);
        }
        for (offset, data) in window.runs {
            change.write(object, offset, data);
        }
        store.commit(state, &change)
    }
}
