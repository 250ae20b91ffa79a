//! Reading a state as its users see it.

use bluestore::{Entry, Page, Query, Store, Version};

use super::names::{self, COLLECTIONS, VERSION};
use super::refusal::{Trouble, no_such_collection};
use crate::error::ErrorKind;
use crate::model::limits::{MAX_EXTENTS, MAX_PAYLOAD, at_most};
use crate::model::{Look, ObjectLook, Seen, Table, decode};

#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) store: &'a Store,
    /// The state's collection.
    pub(super) state: &'a str,
}

impl View<'_> {
    /// Entries are applied meanwhile, so each answer comes from one call of the store. Checking the
    /// collection before does no harm, since it is empty when it goes and when it comes.
    pub(super) fn look(self, look: &Look) -> Result<Seen, Trouble> {
        match look {
            Look::Collections(query) => {
                Ok(Seen::Entries(self.store.omap_list(self.state, COLLECTIONS, query)?))
            }
            Look::List(collection, query) => {
                self.require_collection(collection)?;
                Ok(Seen::Names(self.list(collection, query)?))
            }
            Look::Object { collection, name, look } => {
                self.require_collection(collection)?;
                self.look_at(&names::object(collection, name)?, look)
            }
        }
    }

    fn look_at(self, object: &[u8], look: &ObjectLook) -> Result<Seen, Trouble> {
        let Self { store, state } = self;
        Ok(match look {
            ObjectLook::Stat => Seen::Stat(store.stat(state, object)?),
            ObjectLook::Version => Seen::Version(Version::foreign(self.version(object)?)),
            &ObjectLook::Read { offset, len } => {
                let data = store.read(state, object, offset, len.min(MAX_PAYLOAD + 1))?;
                at_most(MAX_PAYLOAD, data.len() as u64, "bytes or more in one read")?;
                Seen::Data(data)
            }
            ObjectLook::Extents { range, limit } => {
                let extents =
                    store.extents(state, object, range.clone(), (*limit).min(MAX_EXTENTS + 1))?;
                at_most(MAX_EXTENTS as u64, extents.len() as u64, "extents or more in one reply")?;
                Seen::Extents(extents)
            }
            ObjectLook::Entry(Table::Attributes, key) => {
                Seen::Value(store.attr_get(state, object, key)?.filter(|_| key != VERSION))
            }
            ObjectLook::Entry(Table::Omap, key) => Seen::Value(store.omap_get(state, object, key)?),
            ObjectLook::Entries(table, query) => {
                let mut page = self.entries(object, *table, query)?;
                page.items.retain(|(key, _)| matches!(table, Table::Omap) || key != VERSION);
                Seen::Entries(page)
            }
            ObjectLook::OmapHeader => Seen::Value(store.omap_get_header(state, object)?),
        })
    }

    /// 0 for an object that does not exist.
    pub(super) fn version(self, object: &[u8]) -> bluestore::Result<u64> {
        let version = match self.store.attr_get(self.state, object, VERSION) {
            Err(error) if matches!(error.kind(), bluestore::ErrorKind::NoSuchObject) => None,
            version => version?,
        };
        Ok(version.and_then(|bytes| decode(&bytes).ok()).unwrap_or(0))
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
