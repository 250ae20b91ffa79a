//! A mounted store that several threads use, and that one of them may mount anew to expand it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bluestore::{Options, Store, txn};
use bluestore_nbd::{Lender, Loan};
use parking_lot::{RwLock, RwLockReadGuard};

use super::expansion;
use super::protocol::Expansion;
use crate::files::lock::retry_while_locked;

/// How long an expansion waits for other commands to end.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(10);

pub(crate) struct Slot {
    path: PathBuf,
    options: Options,
    /// Shared by those who keep the store for long, and taken before it. An expansion that waited
    /// for them at the store's own lock would stall every short loan meanwhile.
    stays: RwLock<()>,
    /// `None` if it could not be mounted again.
    store: RwLock<Option<Store>>,
}

impl Slot {
    pub(crate) fn mount(path: &Path, options: Options) -> bluestore::Result<Self> {
        let store = Some(mount(path, &options)?).into();
        Ok(Self { path: path.to_owned(), options, stays: RwLock::new(()), store })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Where the store's second device is, if it has one.
    pub(crate) fn db_device(&self, store: &Store) -> Option<PathBuf> {
        let recorded = store.label().db_device.as_ref()?;
        // A guest has another working folder.
        std::path::absolute(self.options.db_device.as_ref().unwrap_or(&recorded.path)).ok()
    }

    /// Runs `work` with the store, which stays mounted however long that takes.
    pub(crate) fn stay<T>(&self, work: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
        let _stay = self.stays.read();
        work(&**self.lend()?)
    }

    pub(crate) fn get_mut(&mut self) -> bluestore::Result<&mut Store> {
        Ok(self.store.get_mut().as_mut().ok_or(txn::Error::Closed)?)
    }

    pub(crate) fn unmount(self) -> bluestore::Result<()> {
        self.store.into_inner().ok_or(txn::Error::Closed)?.unmount()
    }

    /// Grows the file to `size`, if there is one, and takes all new space into use.
    pub(super) fn expand(&self, size: Option<u64>) -> Result<Expansion> {
        let Self { path, options, .. } = self;
        expansion::check_writable(options)?;
        let records = options.record_allocations.is_some() || options.record_transactions.is_some();
        ensure!(!records, "the store's server is recording, which an expansion would end");
        let started = Instant::now();
        let _alone = loop {
            match self.stays.try_write() {
                Some(alone) => break alone,
                None => thread::sleep(RETRY),
            }
            ensure!(
                started.elapsed() < PATIENCE,
                "other commands are using the store: try again later"
            );
        };

        let mut slot = self.store.write();
        slot.take().ok_or(bluestore::Error::from(txn::Error::Closed))?.unmount()?;
        let grown = size.map_or(Ok(()), |size| expansion::grow_file(path, size, options));
        let mounted = mount(path, options);
        let store =
            slot.insert(mounted.context("the server has lost its store, and must be restarted")?);
        grown.and_then(|()| expansion::expand(store))
    }
}

fn mount(path: &Path, options: &Options) -> bluestore::Result<Store> {
    let mut store = retry_while_locked(|| Store::mount(path, options))?;
    // It fails only if the node's own object is there, and is damaged.
    if bluestore_replica::is_node_store(&store).unwrap_or(true) {
        store.forbid_changes(
            "this is the store of a cluster's node, whose replicas must stay alike",
        );
    }
    Ok(store)
}

impl Lender for Slot {
    fn lend(&self) -> bluestore::Result<Loan<'_>> {
        let store = RwLockReadGuard::try_map(self.store.read(), Option::as_ref);
        Ok(Box::new(store.or(Err(txn::Error::Closed))?))
    }
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Slot").field("path", &self.path).finish_non_exhaustive()
    }
}
