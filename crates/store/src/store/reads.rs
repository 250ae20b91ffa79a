//! The calls that read objects and collections.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;

use super::Store;
use crate::collection::{Collection, InFlight};
use crate::format::keys::{Key, ONODES, Table};
use crate::format::records::Onode;
use crate::read::{self, Call, DataRead, Lookup};
use crate::{Compression, Entry, ErrorKind, Limit, Page, Query, Read, Result};

/// What there is to know of an object without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stat {
    /// Its length in bytes.
    pub size: u64,
    /// How many of them are not in holes.
    pub stored: u64,
}

/// A collection's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CollectionStat {
    /// How its new data is compressed. `None` follows the store.
    pub compression: Option<Compression>,
}

impl Store {
    /// Reads up to `len` bytes: fewer only at the object's end. Holes read as zeros.
    pub fn read(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Result<Bytes> {
        let call = Call::new("read", collection, name.as_ref());
        self.plan_read(call, offset, len)?.run(&self.storage).map_err(|error| call.blame(error))
    }

    /// Starts a [`read`](Self::read), and returns without waiting for the device. It gives the
    /// object as it is now. Metadata that is not cached is looked up before this returns, and a
    /// truncation of the object that takes [steps](crate::Options::step_size) is waited for.
    pub fn read_async(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Read {
        let call = Call::new("read", collection, name.as_ref());
        let planned = self.plan_read(call, offset, len);
        planned.map_or_else(Read::failed, |read| read.start(&self.storage, call))
    }

    fn plan_read(&self, call: Call<'_>, offset: u64, len: u64) -> Result<DataRead> {
        self.with_object(call, |lookup, onode, collection| {
            DataRead::plan(
                lookup,
                onode,
                offset..offset.saturating_add(len),
                collection.sequencer(),
            )
        })
    }

    /// The first `limit` runs of data within `range`, in order; all between them is holes. To go
    /// on, ask again from the end of the last. Holes are whole blocks of 4 KiB.
    pub fn extents(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        let call = Call::new("extents", collection, name.as_ref());
        self.with_object(call, |lookup, onode, _| read::extents(lookup, onode, &range, limit))
    }

    /// The names of all collections, in order.
    pub fn collections(&self) -> Result<Vec<String>> {
        self.engine.check()?;
        Ok(self.collections.names())
    }

    /// A collection's settings.
    pub fn stat_collection(&self, collection: &str) -> Result<CollectionStat> {
        let record = self.with_collection(collection, |lookup, _| lookup.collection());
        let record =
            record.map_err(|error| error.during("stat_collection").in_collection(collection))?;
        Ok(CollectionStat { compression: record.compression })
    }

    /// A page of the names of a collection's objects, in byte order.
    pub fn list(&self, collection: &str, query: &Query) -> Result<Page<Vec<u8>>> {
        self.prepare_scan(collection);
        let page = self.with_collection(collection, |lookup, _| {
            let all = Key::all_of(ONODES, lookup.collection()?.id.0);
            query.page(lookup, all, |(name, _)| name)
        });
        page.map_err(|error| error.during("list").in_collection(collection))
    }

    /// An object's size.
    pub fn stat(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Stat> {
        let call = Call::new("stat", collection, name.as_ref());
        self.with_object(call, |_, onode, _| Ok(Stat { size: onode.size, stored: onode.stored }))
    }

    /// Whether the object exists. In a missing collection none does.
    pub fn exists(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<bool> {
        self.stat(collection, name).map(|_| true).or_else(|error| match error.kind() {
            ErrorKind::NoSuchObject | ErrorKind::NoSuchCollection => Ok(false),
            _ => Err(error),
        })
    }

    /// One attribute.
    pub fn attr_get(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        self.entry(
            Call::new("attr_get", collection, name.as_ref()),
            Table::Attributes,
            key.as_ref(),
        )
    }

    /// A page of the attributes, in byte order.
    pub fn attr_list(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        query: &Query,
    ) -> Result<Page<Entry>> {
        self.entries(Call::new("attr_list", collection, name.as_ref()), Table::Attributes, query)
    }

    /// One value of the omap.
    pub fn omap_get(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        self.entry(Call::new("omap_get", collection, name.as_ref()), Table::Omap, key.as_ref())
    }

    /// A page of the omap, in byte order.
    pub fn omap_list(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        query: &Query,
    ) -> Result<Page<Entry>> {
        self.entries(Call::new("omap_list", collection, name.as_ref()), Table::Omap, query)
    }

    /// The omap's header.
    pub fn omap_get_header(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        let call = Call::new("omap_get_header", collection, name.as_ref());
        self.with_object(call, |lookup, onode, _| lookup.row(&Key::omap_header(onode.id)))
    }

    fn entry(&self, call: Call<'_>, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        self.with_object(call, |lookup, onode, _| {
            table.key_limit().measure(key)?;
            lookup.row(&Key::entry(onode.id, table, key))
        })
    }

    fn entries(&self, call: Call<'_>, table: Table, query: &Query) -> Result<Page<Entry>> {
        self.prepare_scan(call.collection);
        self.with_object(call, |lookup, onode, _| {
            let all = Key::entry(onode.id, table, &[])..table.rows(onode.id).end;
            query.page(lookup, all, |entry| entry)
        })
    }

    /// A scan steps over each removed row that is still in flight. Writers retire those as they
    /// go, but after the last write only the trimmer would.
    fn prepare_scan(&self, collection: &str) {
        if let Ok(collection) = self.collections.get(collection) {
            drop(collection.try_retire(self.storage.caches(), Duration::ZERO));
        }
    }

    fn with_collection<T>(
        &self,
        name: &str,
        look: impl FnOnce(Lookup<'_>, &Collection) -> Result<T>,
    ) -> Result<T> {
        let collection = self.collections.get(name)?;
        self.look_at(&collection, &collection.in_flight(), look)
    }

    fn look_at<T>(
        &self,
        collection: &Collection,
        in_flight: &InFlight,
        look: impl FnOnce(Lookup<'_>, &Collection) -> Result<T>,
    ) -> Result<T> {
        // What a poisoned store has in flight will never be committed.
        self.engine.check()?;
        look(Lookup::new(&self.storage, self.space.layout(), in_flight), collection)
    }

    pub(super) fn with_object<T>(
        &self,
        call: Call<'_>,
        look: impl FnOnce(Lookup<'_>, &Onode, &Collection) -> Result<T>,
    ) -> Result<T> {
        let found = self.collections.get(call.collection).and_then(|collection| {
            let in_flight = collection.in_flight_to_read(call.object);
            self.look_at(&collection, &in_flight, |lookup, collection| {
                Limit::ObjectName.measure(call.object)?;
                let onode = lookup.onode(&Key::onode(lookup.collection()?.id, call.object))?;
                look(lookup, &onode.ok_or(ErrorKind::NoSuchObject)?, collection)
            })
        });
        found.map_err(|error| call.blame(error))
    }
}
