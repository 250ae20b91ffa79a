//! Reading a state as its users see it.

use bluestore::{CollectionStat, Entry, ObjectRequest, Page, Query, ReadReply, ReadRequest};
use bluestore::{Readable, Store, Table};

use super::names::{self, COLLECTIONS};
use super::refusal::{Trouble, no_such_collection};
use crate::error::{Error, ErrorKind};
use crate::model::GroupRead;
use crate::model::limits::{MAX_EXTENTS, MAX_PAYLOAD, at_most};

#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) store: &'a Store,
    /// The state's collection.
    pub(super) state: &'a str,
}

impl View<'_> {
    /// Entries are applied meanwhile, so each answer comes from one call of the store. Checking the
    /// collection before does no harm, since it is empty when it goes and when it comes.
    pub(super) fn read(self, request: GroupRead) -> Result<ReadReply, Trouble> {
        match request {
            GroupRead::Collections(query) => {
                Ok(ReadReply::Entries(self.store.omap_list(self.state, COLLECTIONS, &query)?))
            }
            GroupRead::Objects(ReadRequest::StatCollection { collection }) => {
                self.require_collection(&collection)?;
                Ok(ReadReply::CollectionStat(CollectionStat::default()))
            }
            GroupRead::Objects(ReadRequest::List { collection, query }) => {
                self.require_collection(&collection)?;
                Ok(ReadReply::Names(self.list(&collection, &query)?))
            }
            GroupRead::Objects(ReadRequest::Object { collection, name, request }) => {
                self.require_collection(&collection)?;
                self.read_object(&names::object(&collection, &name)?, request)
            }
            GroupRead::Objects(_) => Err(Error::needs_one_store().into()),
        }
    }

    /// The store answers, within what one message holds.
    fn read_object(self, object: &[u8], mut request: ObjectRequest) -> Result<ReadReply, Trouble> {
        match &mut request {
            ObjectRequest::Read { len, .. } => *len = (*len).min(MAX_PAYLOAD + 1),
            ObjectRequest::Extents { limit, .. } => *limit = (*limit).min(MAX_EXTENTS + 1),
            // Each replica's store has its own.
            ObjectRequest::Placements { .. } | ObjectRequest::Incarnation => {
                return Err(Error::needs_one_store().into());
            }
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
        Ok(reply)
    }

    pub(super) fn entries(
        self,
        object: &[u8],
        table: Table,
        query: &Query,
    ) -> bluestore::Result<Page<Entry>> {
        match table {
            Table::Attributes => self.store.attr_list(self.state, object, query),
            Table::Omap => self.store.omap_list(self.state, object, query),
        }
    }

    pub(super) fn list(self, collection: &str, query: &Query) -> bluestore::Result<Page<Vec<u8>>> {
        names::list(collection, query, |query| self.store.list(self.state, query))
    }

    pub(super) fn has_collection(self, collection: &str) -> Result<bool, Trouble> {
        names::check_collection(collection)?;
        Ok(self.store.omap_get(self.state, COLLECTIONS, collection)?.is_some())
    }

    pub(super) fn require_collection(self, collection: &str) -> Result<(), Trouble> {
        if self.has_collection(collection)? {
            Ok(())
        } else {
            Err(no_such_collection(collection).into())
        }
    }

    pub(super) fn require_upload(self, hidden: &[u8]) -> Result<(), Trouble> {
        let gone = "the upload was idle for too long, and has been abandoned";
        if self.store.exists(self.state, hidden)? {
            Ok(())
        } else {
            Err(ErrorKind::NoSuchObject.because(gone).into())
        }
    }
}
