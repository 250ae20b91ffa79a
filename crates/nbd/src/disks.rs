//! Collections, seen as disks.

use std::collections::BTreeSet;
use std::sync::Arc;

use bluestore::{ErrorKind, Query, Writable};

use crate::collection::Collection;
use crate::disk::Settings;
use crate::wire::MAX_STRING;
use crate::{Disk, Result};

/// A client that asks for the names gets no more. It can still open the others.
const MAX_LISTED: usize = 4096;

/// The objects of collections, each to be served under its name. Those that are made later are
/// served too, and each connection sees the size that its object had when it began.
///
/// ```
/// # use std::sync::Arc;
/// # let device = Arc::new(bluestore::blockdev::sim::SimDevice::new(8 << 20, 1));
/// # let kv = Arc::new(bluestore::kvstore::MemKv::new(bluestore::merge_router()));
/// # let parts = || bluestore::Parts::new(device.clone(), kv.clone());
/// # bluestore::Store::mkfs_on(parts(), &Default::default())?;
/// # let store = bluestore::Store::mount_on(parts(), &Default::default())?;
/// # store.commit("vms", bluestore::Transaction::new().create_collection())?;
/// use bluestore_nbd::{Disks, Options, Server};
///
/// let server = Server::tcp(([127, 0, 0, 1], 0).into())?;
/// # server.shutdown_handle().shut_down();
/// server.serve_all(&Disks::open(&store, "vms")?.sparse(true), &Options::default())?;
/// # Ok::<(), bluestore_nbd::Error>(())
/// ```
#[derive(Debug)]
pub struct Disks<'a> {
    /// Each with what its export names start with. None of those is the start of another.
    collections: Vec<(String, Arc<Collection<'a>>)>,
    settings: Settings,
}

impl<'a> Disks<'a> {
    /// Opens a collection that exists. Clients give an object's bare name.
    pub fn open(store: &'a dyn Writable, collection: &str) -> Result<Self> {
        Self::with_prefixes(store, [(String::new(), collection)])
    }

    /// Opens collections that exist. Clients name an object `COLLECTION/NAME`.
    pub fn open_several(store: &'a dyn Writable, collections: &[impl AsRef<str>]) -> Result<Self> {
        let distinct: BTreeSet<_> = collections.iter().map(AsRef::as_ref).collect();
        Self::with_prefixes(store, distinct.into_iter().map(|name| (format!("{name}/"), name)))
    }

    fn with_prefixes<'n>(
        store: &'a dyn Writable,
        names: impl IntoIterator<Item = (String, &'n str)>,
    ) -> Result<Self> {
        let open = |(prefix, name)| {
            store.stat_collection(name).map(|_| (prefix, Collection::new(store, name).into()))
        };
        let collections = names.into_iter().map(open).collect::<Result<_, _>>()?;
        Ok(Self { collections, settings: Settings::default() })
    }

    /// See [`Disk::read_only`].
    #[must_use]
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.settings.read_only = read_only;
        self
    }

    /// See [`Disk::sparse`].
    #[must_use]
    pub fn sparse(mut self, sparse: bool) -> Self {
        self.settings.sparse = sparse;
        self
    }

    /// The one with this export name by itself, as [`Disk::open`] gives it.
    pub fn disk(&self, name: impl AsRef<[u8]>) -> Result<Disk<'a>> {
        let found = self.collections.iter().find_map(|(prefix, collection)| {
            Some((collection, name.as_ref().strip_prefix(prefix.as_bytes())?))
        });
        let (collection, name) =
            found.ok_or(bluestore::Error::from(ErrorKind::NoSuchCollection))?;
        Disk::within(collection.clone(), self.settings, name)
    }

    fn names(&self) -> impl Iterator<Item = bluestore::Result<Vec<u8>>> {
        self.collections.iter().flat_map(|(prefix, collection)| {
            let names = Query::all().items(|query| collection.store.list(&collection.name, query));
            names.map(|name| Ok([prefix.as_bytes(), &name?].concat()))
        })
    }
}

/// What a server offers.
#[derive(Clone, Copy)]
pub(crate) enum Exports<'e, 'a> {
    One(&'e Disk<'a>),
    All(&'e Disks<'a>),
}

impl<'a> Exports<'_, 'a> {
    /// The disk, and the name that [`names`](Self::names) has for it. Else the reason for a client.
    pub(crate) fn find(self, name: &[u8]) -> Result<(Disk<'a>, String), &'static str> {
        match self {
            Self::One(disk) if name.is_empty() || name == disk.export_name().as_bytes() => {
                // If it cannot be opened now, the client's requests will say why.
                Ok((disk.reopen().unwrap_or_else(|_| disk.clone()), disk.export_name()))
            }
            Self::One(_) => Err("no such export; the empty name gives the only one"),
            Self::All(disks) => match disks.disk(name) {
                Ok(disk) => Ok((disk, as_text(name.to_vec()).unwrap_or_default())),
                Err(_) if disks.collections.iter().any(|(prefix, _)| prefix.is_empty()) => {
                    Err("no such export; give the name of an object, without its collection")
                }
                Err(_) => Err("no such export; give COLLECTION/NAME"),
            },
        }
    }

    pub(crate) fn names(self) -> bluestore::Result<Vec<String>> {
        let names = match self {
            Self::One(disk) => return Ok(vec![disk.export_name()]),
            Self::All(disks) => disks.names().take(MAX_LISTED),
        };
        names.filter_map(|name| name.map(as_text).transpose()).collect()
    }

    /// Waits until every change made before this call is durable.
    pub(crate) fn sync(self) -> bluestore::Result<()> {
        let sync = |collection: &Collection<'_>| futures_executor::block_on(collection.durable());
        match self {
            Self::One(disk) => sync(disk.collection()),
            Self::All(disks) => disks.collections.iter().try_for_each(|(_, one)| sync(one)),
        }
    }
}

/// `None` if the protocol's strings cannot hold it.
fn as_text(name: Vec<u8>) -> Option<String> {
    String::from_utf8(name).ok().filter(|name| name.len() <= MAX_STRING && !name.contains('\0'))
}
