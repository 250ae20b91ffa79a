//! A collection as it was at one moment.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bluestore_sync::MutexGuard;
use bytes::Bytes;

use super::Store;
use super::view::{CollectionStat, Stat, View, exists};
use crate::collection::{Against, Collection, SnapshotRows};
use crate::format::keys::Table;
use crate::handle::Handle;
use crate::{Entry, Error, ErrorKind, Moment, Page, Placement, Query, Result};

/// A view of one collection that does not change. Its methods are [`Store`]'s of the same names.
///
/// It has every transaction that was submitted before it, durable or not. Writers go on. While it
/// lives, the metadata that they change is kept in memory, and the data that they overwrite or remove
/// keeps its space; [`statfs`](Store::statfs) counts both. It ends when it is dropped, which may wait
/// for a throttle.
///
/// No writer fails for its sake. If the store is full, or all snapshots together hold more than half
/// of [`cache_size`](crate::Options::cache_size) and more than 64 MiB, the oldest that is to blame
/// expires: its reads fail with [`SnapshotExpired`](ErrorKind::SnapshotExpired). To keep a state
/// whatever comes, clone the objects.
///
/// ```
/// # use bluestore::{MkfsOptions, Options, Store, Transaction};
/// # let folder = tempfile::tempdir()?;
/// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
/// # let store = Store::mount(&folder, &Options::default())?;
/// store.commit("c", Transaction::new().create_collection().write("a", 0, "old"))?;
/// let snapshot = store.snapshot("c")?;
/// store.commit("c", Transaction::new().write("a", 0, "new").touch("b"))?;
///
/// assert_eq!(snapshot.read("a", 0, 9)?, "old");
/// assert!(!snapshot.exists("b")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Snapshot<'a> {
    store: Handle<'a, Store>,
    collection: String,
    old_rows: Arc<SnapshotRows>,
}

impl Store {
    /// Takes a snapshot of a collection. That costs the same whatever its size, and writes nothing.
    pub fn snapshot(&self, collection: &str) -> Result<Snapshot<'_>> {
        Snapshot::of_one(Handle::Borrowed(self), collection)
    }

    /// Like [`snapshot`](Self::snapshot), for one that must not borrow the store.
    pub fn snapshot_owned(self: &Arc<Self>, collection: &str) -> Result<Snapshot<'static>> {
        Snapshot::of_one(Handle::Shared(self.clone()), collection)
    }

    /// How many of the bytes that [`statfs`](Self::statfs) calls free are kept by snapshots.
    ///
    /// ```
    /// # use bluestore::{MkfsOptions, Options, Store, Transaction};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// store.commit("c", Transaction::new().create_collection().write("a", 0, vec![1; 8192]))?;
    /// let (older, newer) = (store.snapshot("c")?, store.snapshot("c")?);
    /// store.commit("c", Transaction::new().remove("a"))?;
    /// drop(newer);
    /// assert_eq!(store.kept_by_snapshots(), 8192);
    /// drop(older);
    /// assert_eq!(store.kept_by_snapshots(), 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn kept_by_snapshots(&self) -> u64 {
        self.shared.snapshots.kept_bytes()
    }

    /// Snapshots of all collections at one moment, in the order of their names.
    pub fn snapshot_all(&self) -> Result<Vec<Snapshot<'_>>> {
        self.snapshot_all_for(&Handle::Borrowed(self))
    }

    pub(crate) fn snapshot_all_owned(self: &Arc<Self>) -> Result<Vec<Snapshot<'static>>> {
        self.snapshot_all_for(&Handle::Shared(self.clone()))
    }

    fn snapshot_all_for<'a>(&self, handle: &Handle<'a, Store>) -> Result<Vec<Snapshot<'a>>> {
        let _no_moves = self.shared.collections.lock_moves();
        loop {
            let all = self.shared.collections.all();
            let _writers = lock_between_transactions(&all);
            // One that was made meanwhile may have a change from before those that the others have.
            if self
                .shared
                .collections
                .all()
                .iter()
                .map(|(name, _)| name)
                .eq(all.iter().map(|(name, _)| name))
            {
                return Snapshot::of_existing(handle, &all);
            }
        }
    }
}

type Named = (String, Arc<Collection>);

/// Takes the writers' locks, at a moment when no object is half cut or half moved.
fn lock_between_transactions(named: &[Named]) -> Vec<MutexGuard<'_, ()>> {
    let collections = || named.iter().map(|(_, collection)| collection);
    loop {
        let writers = collections().map(|one| one.lock_writer()).collect();
        let is_halfway =
            |one: &&Arc<Collection>| one.in_flight().holds().are_against(Against::Readers);
        let Some(busy) = collections().find(is_halfway) else { return writers };
        drop(writers);
        busy.wait_for_holds();
    }
}

impl<'a> Snapshot<'a> {
    fn of_one(store: Handle<'a, Store>, name: &str) -> Result<Self> {
        let take = || {
            let one = [(name.to_owned(), store.shared.collections.get(name)?)];
            let _writer = lock_between_transactions(&one);
            Ok(Self::of_existing(&store, &one)?.pop().ok_or(ErrorKind::NoSuchCollection)?)
        };
        take().map_err(|error: Error| error.during("snapshot").in_collection(name))
    }

    /// The caller holds their writers' locks.
    fn of_existing(store: &Handle<'a, Store>, named: &[Named]) -> Result<Vec<Self>> {
        store.shared.engine.check()?;
        let first_new_id = store.shared.ids.first_unused()?;
        let take = |(name, collection): &Named| {
            let old_rows =
                store.shared.snapshots.take(collection, collection.record()?, first_new_id);
            Some(Self { store: store.clone(), collection: name.clone(), old_rows })
        };
        Ok(named.iter().filter_map(take).collect())
    }

    pub(crate) fn view(&self) -> View<'_> {
        View {
            store: &self.store,
            collection: &self.collection,
            old_rows: Some(&self.old_rows),
            hidden: None,
        }
    }

    pub(crate) fn moment(&self) -> Moment {
        self.store.moment(self.old_rows.first_new_id())
    }

    /// The collection's name.
    pub fn collection(&self) -> &str {
        &self.collection
    }

    /// The collection's settings.
    pub fn stat_collection(&self) -> CollectionStat {
        CollectionStat::of(self.old_rows.record())
    }

    /// See [`Store::list`].
    pub fn list(&self, query: &Query) -> Result<Page<Vec<u8>>> {
        self.view().list(query)
    }

    /// See [`Store::stat`].
    pub fn stat(&self, name: impl AsRef<[u8]>) -> Result<Stat> {
        self.view().stat(name.as_ref())
    }

    /// See [`Store::exists`].
    pub fn exists(&self, name: impl AsRef<[u8]>) -> Result<bool> {
        exists(self.stat(name))
    }

    /// See [`Store::read`].
    pub fn read(&self, name: impl AsRef<[u8]>, offset: u64, len: u64) -> Result<Bytes> {
        self.view().read(name.as_ref(), offset, len)
    }

    /// See [`Store::extents`].
    pub fn extents(
        &self,
        name: impl AsRef<[u8]>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        self.view().extents(name.as_ref(), range, limit)
    }

    /// See [`Store::placements`].
    pub fn placements(
        &self,
        name: impl AsRef<[u8]>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Placement>> {
        self.view().placements(name.as_ref(), range, limit)
    }

    /// See [`Store::attr_get`].
    pub fn attr_get(&self, name: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.view().entry(name.as_ref(), Table::Attributes, key.as_ref())
    }

    /// See [`Store::attr_list`].
    pub fn attr_list(&self, name: impl AsRef<[u8]>, query: &Query) -> Result<Page<Entry>> {
        self.view().entries(name.as_ref(), Table::Attributes, query)
    }

    /// See [`Store::omap_get`].
    pub fn omap_get(&self, name: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.view().entry(name.as_ref(), Table::Omap, key.as_ref())
    }

    /// See [`Store::omap_list`].
    pub fn omap_list(&self, name: impl AsRef<[u8]>, query: &Query) -> Result<Page<Entry>> {
        self.view().entries(name.as_ref(), Table::Omap, query)
    }

    /// See [`Store::omap_get_header`].
    pub fn omap_get_header(&self, name: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.view().omap_header(name.as_ref())
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        self.store.shared.end_snapshot(&self.old_rows);
    }
}

impl fmt::Debug for Snapshot<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("collection", &self.collection).finish_non_exhaustive()
    }
}
