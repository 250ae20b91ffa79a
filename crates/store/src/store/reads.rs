//! The calls that read objects and collections.

use std::ops::Range;

use bytes::Bytes;

use super::Store;
use super::view::{CollectionStat, Stat, View, exists};
use crate::collection::Collection;
use crate::format::keys::Key;
use crate::format::keys::Table;
use crate::format::records::Onode;
use crate::read::{Call, Lookup};
use crate::read::{DataRead, MAX_SHORT_READ};
use crate::{CollectionUsage, Entry, ErrorKind, Incarnation, Page, Query, Read, Result, Version};

impl Store {
    /// Reads up to `len` bytes: fewer only at the object's end. Holes read as zeros.
    pub fn read(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Result<Bytes> {
        self.view(collection).read(name.as_ref(), offset, len)
    }

    /// Starts a [`read`](Self::read), and returns without waiting for the device. It gives the
    /// object as it is now. Metadata that is not cached is looked up before this returns, and a
    /// truncation of the object that takes [steps](crate::Options::step_size) is waited for.
    /// [`AsyncStore`](crate::AsyncStore) waits for neither.
    pub fn read_async(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Read {
        let (view, name) = (self.view(collection), name.as_ref());
        let planned = view.plan_read(name, offset, len);
        let started = planned.map(|read| read.start(&self.shared.storage, view.call("read", name)));
        started.unwrap_or_else(|error| Read::ready(Err(error)))
    }

    /// Gives what [`read`](Self::read) would, if all that it needs is in memory. It never waits, so
    /// async code can try it before it hands the read to a thread. It gives `None` otherwise, in
    /// place of any error, and for a `len` over 64 KiB.
    pub fn read_cached(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Option<Bytes> {
        let (shared, name) = (&self.shared, name.as_ref());
        let collection =
            shared.collections.get(collection).ok().filter(|_| len <= MAX_SHORT_READ / 2)?;
        let in_flight = collection.try_in_flight().filter(|it| !it.holds().is_unreadable(name))?;
        shared.engine.check().ok()?;
        let (retired, fetched) = Default::default();
        let lookup = shared.lookup(&in_flight).in_memory(&retired, &fetched);
        let onode = lookup.onode(&Key::onode(lookup.collection().ok()?.id, name)).ok()??;
        let range = offset..offset.saturating_add(len);
        let read = DataRead::plan(lookup, &onode, range, collection.sequencer()).ok()?;
        drop(in_flight);
        if !fetched.is_complete() || read.needs_device() {
            return None;
        }
        fetched.count_hits(&shared.storage);
        read.run(&shared.storage).ok()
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
        self.view(collection).extents(name.as_ref(), range, limit)
    }

    /// The names of all collections, in order.
    pub fn collections(&self) -> Result<Vec<String>> {
        self.shared.engine.check()?;
        Ok(self.shared.collections.names())
    }

    /// A collection's settings.
    pub fn stat_collection(&self, collection: &str) -> Result<CollectionStat> {
        self.view(collection).stat_collection()
    }

    /// What a collection uses. That is kept up to date, and costs nothing to ask.
    pub fn usage(&self, collection: &str) -> Result<CollectionUsage> {
        self.shared.engine.check()?;
        let record = self.shared.collections.get(collection).map(|one| one.record());
        let usage = record.and_then(|it| {
            Ok(self.shared.footprints.usage(it.ok_or(ErrorKind::NoSuchCollection)?))
        });
        usage.map_err(|error| error.during("usage").in_collection(collection))
    }

    /// A page of the names of a collection's objects, in byte order.
    pub fn list(&self, collection: &str, query: &Query) -> Result<Page<Vec<u8>>> {
        self.view(collection).list(query)
    }

    /// An object's size and version.
    pub fn stat(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Stat> {
        self.view(collection).stat(name.as_ref())
    }

    /// Whether the object exists. In a missing collection none does.
    pub fn exists(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<bool> {
        exists(self.stat(collection, name))
    }

    /// One attribute.
    pub fn attr_get(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        self.view(collection).entry(name.as_ref(), Table::Attributes, key.as_ref())
    }

    /// A page of the attributes, in byte order.
    pub fn attr_list(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        query: &Query,
    ) -> Result<Page<Entry>> {
        self.view(collection).entries(name.as_ref(), Table::Attributes, query)
    }

    /// One value of the omap.
    pub fn omap_get(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        self.view(collection).entry(name.as_ref(), Table::Omap, key.as_ref())
    }

    /// A page of the omap, in byte order.
    pub fn omap_list(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        query: &Query,
    ) -> Result<Page<Entry>> {
        self.view(collection).entries(name.as_ref(), Table::Omap, query)
    }

    /// The omap's header.
    pub fn omap_get_header(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        self.view(collection).omap_header(name.as_ref())
    }

    /// The object's version, whether or not it exists. Take it *before* reading the object, and
    /// [require](crate::Transaction::require) it of the transaction that builds on what was read.
    ///
    /// Every transaction that makes or changes an object gives it a version that its name has never
    /// had in this store, not even before a crash. Nothing else does: a version outlasts mounts,
    /// splits and merges. An object that does not exist has [`Version::ABSENT`].
    ///
    /// ```
    /// # use bluestore::{Condition, ErrorKind, MkfsOptions, Options, Store, Transaction};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// # store.commit("c", Transaction::new().create_collection().write("count", 0, vec![0]))?;
    /// loop {
    ///     let unchanged = Condition::Unchanged(store.version("c", "count")?);
    ///     let next = vec![store.read("c", "count", 0, 1)?[0] + 1];
    ///     let mut txn = Transaction::new();
    ///     match store.commit("c", txn.require("count", unchanged).write("count", 0, next)) {
    ///         Err(error) if matches!(error.kind(), ErrorKind::ConditionFailed(_)) => continue,
    ///         outcome => break outcome?,
    ///     }
    /// }
    /// # assert_eq!(store.read("c", "count", 0, 1)?, [1][..]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn version(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Version> {
        self.view(collection).version(name.as_ref())
    }

    /// Which object has this name. Unlike a [version](Self::version), an incarnation outlasts
    /// changes and renames. A clone or an upload that replaces the object has another.
    pub fn incarnation(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Incarnation> {
        self.view(collection).incarnation(name.as_ref())
    }

    pub(crate) fn view<'a>(&'a self, collection: &'a str) -> View<'a> {
        View { store: self, collection, old_rows: None, hidden: None }
    }

    pub(super) fn with_object<T>(
        &self,
        call: Call<'_>,
        look: impl Fn(Lookup<'_>, &Onode, &Collection) -> Result<T>,
    ) -> Result<T> {
        self.view(call.collection).with_object(call.operation, call.object, look)
    }
}
