//! The store's calls, on a cluster.

use std::ops::Range;

use bluestore::{Bytes, CollectionStat, Entry, Page, Query, Stat, Transaction, Version};

use super::handle::Client;
use crate::error::{ErrorKind, Result};
use crate::model::{Change, Look, ObjectLook, Seen, Table};
use crate::wire::calls::Read;

/// What `seen` holds, which must be of this variant.
macro_rules! expect {
    ($variant:ident, $seen:expr) => {
        match $seen? {
            Seen::$variant(value) => Ok(value),
            _ => Err(ErrorKind::Invalid.because("a node has answered another question")),
        }
    };
}

impl Client {
    /// Applies a transaction, once, and waits until a majority of its group has it durably.
    ///
    /// It has at most 32,768 operations and [`MAX_PAYLOAD`](crate::MAX_PAYLOAD) bytes. It cannot set
    /// a collection's compression, nor name another collection.
    pub fn commit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        let change =
            Change::Commit { collection: collection.into(), transaction: transaction.clone() };
        self.change(collection, change)
    }

    fn look(&self, collection: &str, look: Look) -> Result<Seen> {
        let group = self.shape().group_of(collection);
        self.ask_leader(group, &Read { group, look })
    }

    fn look_at(&self, collection: &str, name: impl AsRef<[u8]>, look: ObjectLook) -> Result<Seen> {
        let name = Bytes::copy_from_slice(name.as_ref());
        self.look(collection, Look::Object { collection: collection.into(), name, look })
    }

    /// The names of all collections, in order. Each group is asked at a moment of its own.
    pub fn collections(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for group in self.shape().data_groups() {
            let ask = |query: &Query| Read { group, look: Look::Collections(query.clone()) };
            for row in Query::all()
                .items_from(|query| expect!(Entries, self.ask_leader(group, &ask(query))))
            {
                names.push(String::from_utf8_lossy(&row?.0).into_owned());
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    /// Fails unless the collection exists. Its compression follows each node's store.
    pub fn stat_collection(&self, collection: &str) -> Result<CollectionStat> {
        self.list(collection, &Query::all().limit(1)).map(|_| CollectionStat::default())
    }

    /// See [`Store::list`](bluestore::Store::list).
    pub fn list(&self, collection: &str, query: &Query) -> Result<Page<Vec<u8>>> {
        expect!(Names, self.look(collection, Look::List(collection.into(), query.clone())))
    }

    /// See [`Store::stat`](bluestore::Store::stat).
    pub fn stat(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Stat> {
        expect!(Stat, self.look_at(collection, name, ObjectLook::Stat))
    }

    /// Whether the object exists. In a missing collection none does.
    pub fn exists(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<bool> {
        self.stat(collection, name).map(|_| true).or_else(|error| match error.kind() {
            ErrorKind::NoSuchObject | ErrorKind::NoSuchCollection => Ok(false),
            _ => Err(error),
        })
    }

    /// See [`Store::version`](bluestore::Store::version). In a cluster a version ends only when its
    /// object changes, and an object that does not exist always has the same one.
    pub fn version(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Version> {
        expect!(Version, self.look_at(collection, name, ObjectLook::Version))
    }

    /// See [`Store::read`](bluestore::Store::read). It gives up to
    /// [`MAX_PAYLOAD`](crate::MAX_PAYLOAD) bytes, and refuses more.
    pub fn read(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Result<Bytes> {
        expect!(Data, self.look_at(collection, name, ObjectLook::Read { offset, len }))
    }

    /// See [`Store::extents`](bluestore::Store::extents). It gives up to 65,536, and refuses more.
    pub fn extents(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        expect!(Extents, self.look_at(collection, name, ObjectLook::Extents { range, limit }))
    }

    /// One attribute.
    pub fn attr_get(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        let look = ObjectLook::Entry(Table::Attributes, Bytes::copy_from_slice(key.as_ref()));
        expect!(Value, self.look_at(collection, name, look))
    }

    /// A page of the attributes, in byte order.
    pub fn attr_list(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        query: &Query,
    ) -> Result<Page<Entry>> {
        expect!(
            Entries,
            self.look_at(collection, name, ObjectLook::Entries(Table::Attributes, query.clone()))
        )
    }

    /// One value of the omap.
    pub fn omap_get(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        let look = ObjectLook::Entry(Table::Omap, Bytes::copy_from_slice(key.as_ref()));
        expect!(Value, self.look_at(collection, name, look))
    }

    /// A page of the omap, in byte order.
    pub fn omap_list(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        query: &Query,
    ) -> Result<Page<Entry>> {
        expect!(
            Entries,
            self.look_at(collection, name, ObjectLook::Entries(Table::Omap, query.clone()))
        )
    }

    /// The omap's header.
    pub fn omap_get_header(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        expect!(Value, self.look_at(collection, name, ObjectLook::OmapHeader))
    }
}
