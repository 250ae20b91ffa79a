//! A collection, seen as disks.

use std::sync::Arc;

use bluestore::Query;

use crate::disk::{Common, Settings};
use crate::local::Local;
use crate::wire::MAX_STRING;
use crate::{Backend, Disk, Lender, Result};

/// A client that asks for the names gets no more. It can still open the others.
const MAX_LISTED: usize = 4096;

/// The objects of a collection, each to be served under its name. Those that are made later are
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
    common: Arc<Common<'a>>,
    settings: Settings,
}

impl<'a> Disks<'a> {
    /// Opens a collection that exists.
    pub fn open(store: &'a dyn Lender, collection: &str) -> Result<Self> {
        store.lend()?.stat_collection(collection)?;
        Ok(Self::over(Local::new(store, collection)))
    }

    /// The objects of a collection that is not in a store of this process.
    pub fn over(backend: impl Backend + 'a) -> Self {
        Self { common: Common::new(backend), settings: Settings::default() }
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

    /// One of them by itself, as [`Disk::open`] gives it.
    pub fn disk(&self, name: impl AsRef<[u8]>) -> Result<Disk<'a>> {
        Disk::within(self.common.clone(), self.settings, name.as_ref())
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
                Err(_) => Err("no such export; give the name of an object, without its collection"),
            },
        }
    }

    pub(crate) fn names(self) -> Result<Vec<String>> {
        let common = match self {
            Self::One(disk) => return Ok(vec![disk.export_name()]),
            Self::All(disks) => &disks.common,
        };
        let names = Query::all().items_from(|query| common.backend().list(query));
        names.take(MAX_LISTED).filter_map(|name| name.map(as_text).transpose()).collect()
    }

    /// Ends when every change made before this call is durable.
    pub(crate) async fn durable(self) -> Result<()> {
        match self {
            Self::One(disk) => disk.durable().await,
            Self::All(disks) => disks.common.backend().durable().await,
        }
    }
}

/// `None` if the protocol's strings cannot hold it.
fn as_text(name: Vec<u8>) -> Option<String> {
    String::from_utf8(name).ok().filter(|name| name.len() <= MAX_STRING && !name.contains('\0'))
}
