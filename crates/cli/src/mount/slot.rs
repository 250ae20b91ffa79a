//! A mounted store that several threads use, and that one of them may mount anew to expand it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use bluestore::{
    Commit, ErrorKind, Options, Read, ReadReply, ReadRequest, Readable, Result, Store, Transaction,
    Writable, WriteRequest, txn,
};
use bluestore_remote::{Expansion, Host};
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};

use super::retry_while_locked;

/// How long an expansion waits for snapshots and uploads to end.
const EXPANSION_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(10);

/// Its calls are its store's. Between two of them, an expansion is seen only as a pause.
pub(crate) struct Slot {
    path: PathBuf,
    options: Options,
    /// `None` once it is unmounted for good. A short call holds the lock, and whoever needs the store
    /// for longer holds a clone instead: an expansion that waited for those at the lock would stall
    /// every call meanwhile.
    store: RwLock<Option<Arc<Store>>>,
}

impl Slot {
    pub(crate) fn mount(path: &Path, options: Options) -> Result<Arc<Self>> {
        let store = Some(mount(path, &options)?.into()).into();
        Ok(Arc::new(Self { path: path.to_owned(), options, store }))
    }

    pub(crate) fn get(&self) -> Result<MappedRwLockReadGuard<'_, Arc<Store>>> {
        Ok(RwLockReadGuard::try_map(self.store.read(), Option::as_ref)
            .or(Err(txn::Error::Closed))?)
    }

    /// For a slot that no server offers.
    pub(crate) fn with_mut<T>(&self, work: impl FnOnce(&mut Store) -> T) -> Result<T> {
        Ok(work(self.store.write().as_mut().and_then(Arc::get_mut).ok_or(txn::Error::Closed)?))
    }

    /// Its servers must have been dropped.
    pub(crate) fn unmount(&self) -> Result<()> {
        self.store.write().take().and_then(Arc::into_inner).ok_or(txn::Error::Closed)?.unmount()
    }
}

fn mount(path: &Path, options: &Options) -> Result<Store> {
    let mut store = retry_while_locked(|| Store::mount(path, options))?;
    // It fails only if the node's own object is there, and is damaged.
    if is_node_store(&store).unwrap_or(true) {
        store.forbid_changes(
            "this is the store of a cluster's node, whose replicas must stay alike",
        );
    }
    Ok(store)
}

/// The replica crate's own check, which a build without that crate needs too.
fn is_node_store(store: &Store) -> Result<bool> {
    Ok(store.exists("node", "directory")?
        && store.attr_get("node", "directory", "layout")?.is_some())
}

/// Grows the file of an unmounted store to `size`, if there is one.
pub(crate) fn grow_file(path: &Path, size: Option<u64>, options: &Options) -> Result<()> {
    size.map_or(Ok(()), |size| retry_while_locked(|| Store::grow_file(path, size, &options.device)))
}

pub(crate) fn check_writable(options: &Options) -> Result<()> {
    if options.read_only { Err(ErrorKind::ReadOnly.into()) } else { Ok(()) }
}

/// Takes all new space into use: that of a db device from the next mount on.
pub(crate) fn expand(store: &mut Store) -> Result<Expansion> {
    let db_size = |store: &Store| store.label().db_device.as_ref().map_or(0, |db| db.size);
    let (old_db_size, gained) = (db_size(store), store.expand()?);
    Ok(Expansion {
        gained,
        db_gained: db_size(store) - old_db_size,
        size: store.label().size,
        space: store.statfs()?,
    })
}

impl Host for Slot {
    fn store(self: Arc<Self>) -> Result<Arc<Store>> {
        Ok(self.get()?.clone())
    }

    fn db_device(&self) -> Option<PathBuf> {
        let recorded = self.get().ok()?.db_device()?;
        self.options.db_device.as_ref().map_or(Some(recorded), |it| std::path::absolute(it).ok())
    }

    fn expand(&self, size: Option<u64>) -> Result<Expansion> {
        let Self { path, options, .. } = self;
        let refuse = |why: &str| Err(ErrorKind::Unavailable(why.into()).into());
        check_writable(options)?;
        if options.record_allocations.is_some() || options.record_transactions.is_some() {
            return refuse("the store's server is recording, which an expansion would end");
        }
        let started = Instant::now();
        let (mut slot, store) = loop {
            let mut slot = self.store.write();
            match Arc::try_unwrap(slot.take().ok_or(txn::Error::Closed)?) {
                Ok(store) => break (slot, store),
                Err(shared) => *slot = Some(shared),
            }
            drop(slot);
            if started.elapsed() > EXPANSION_TIMEOUT {
                return refuse("other commands are using the store: try again later");
            }
            thread::sleep(RETRY);
        };
        let remount = || {
            mount(path, options).map_err(|error| {
                let why = format!("the server has lost its store, and must be restarted: {error}");
                ErrorKind::Unavailable(why)
            })
        };
        store.unmount()?;
        let grown = grow_file(path, size, options);
        let mut store = remount()?;
        let expansion = grown.and_then(|()| expand(&mut store));
        if expansion.as_ref().is_ok_and(|it| it.db_gained > 0) {
            store.unmount()?;
            store = remount()?;
        }
        *slot = Some(store.into());
        expansion
    }
}

impl Readable for Slot {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        self.get()?.answer(request)
    }

    fn read_async(&self, collection: &str, name: &[u8], offset: u64, len: u64) -> Read {
        let start = |store: MappedRwLockReadGuard<'_, Arc<Store>>| {
            store.read_async(collection, name, offset, len)
        };
        self.get().map_or_else(|error| Read::ready(Err(error)), start)
    }
}

impl Writable for Slot {
    fn execute(&self, request: WriteRequest) -> Result<Commit> {
        self.get()?.execute(request)
    }

    fn submit(&self, collection: &str, transaction: &Transaction) -> Result<Commit> {
        self.get()?.submit(collection, transaction)
    }

    fn snapshot(&self, collection: Option<&str>) -> Result<Box<dyn Readable + '_>> {
        Writable::snapshot_owned(self.get()?.clone(), collection)
    }

    fn snapshot_owned(self: Arc<Self>, collection: Option<&str>) -> Result<Box<dyn Readable>> {
        Writable::snapshot_owned(self.store()?, collection)
    }
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Slot").field("path", &self.path).finish_non_exhaustive()
    }
}
