//! The rows that the gathered changes add up to.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use bluestore_bluefs::Remains;

use super::files::{DamagedFile, Gathered};
use super::mutation::{Action, Gap, Mutation};
use crate::rocks::folder::{Folder, Purpose};
use crate::rocks::home::Home;
use crate::rocks::log_format::Framing;
use crate::rocks::names::log_number;
use crate::rocks::{merge, on_bluefs};
use crate::{Batch, Error, KvStore, MergeRouter, Prefix, Result, Rows};

/// All that can still be read of a [`RocksKv`](crate::RocksKv), held in memory. It takes no changes.
///
/// Each row has passed a checksum. A row outside all gaps of the [damaged](Self::damaged) files is
/// as the store had it, except that in a folder, damage to the end of the newest log looks like a torn
/// write.
///
/// ```
/// use bluestore_kvstore::{Batch, KvStore, MergeRouter, Prefix, Rescued, RocksKv};
///
/// let (folder, names) = (tempfile::tempdir()?, Prefix::new(b'N'));
/// let mut batch = Batch::new();
/// batch.set(names, b"ash", b"a tree");
/// RocksKv::create(&folder, MergeRouter::new(), &Default::default())?.submit(&batch)?;
/// std::fs::write(folder.path().join("CURRENT"), "garbage")?;
///
/// let rescued = Rescued::from_folder(&folder, MergeRouter::new())?;
/// assert_eq!(rescued.get(names, b"ash")?.unwrap(), b"a tree");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(derive_more::Debug)]
#[debug("Rescued({} rows, damaged: {damaged:?})", rows.len())]
pub struct Rescued {
    path: PathBuf,
    router: MergeRouter,
    /// By stored key.
    rows: BTreeMap<Vec<u8>, Vec<u8>>,
    damaged: Vec<DamagedFile>,
}

impl Rescued {
    /// Reads the store in a folder, which must not be open for writing.
    pub fn from_folder(path: impl AsRef<Path>, router: MergeRouter) -> Result<Self> {
        let folder = Folder::lock(path.as_ref(), Purpose::Read)?;
        let names = folder.list()?;
        let unread_logs = RefCell::new(Vec::new());
        let read = |name: &str| {
            let mut bytes = Vec::new();
            // What comes before an error is kept. Only in a log is the rest not seen to be missing.
            let outcome = folder.open(name).and_then(|mut file| file.read_to_end(&mut bytes));
            if outcome.is_err() && log_number(name).is_some() {
                unread_logs.borrow_mut().push(name.to_owned());
            }
            bytes
        };
        let mut gathered = Gathered::from(&names, folder.log_framing(), &read);
        unread_logs.take().into_iter().for_each(|log| gathered.note(log, vec![Gap::EVERYTHING]));
        Ok(Self::new(folder.path(), router, gathered))
    }

    /// Reads the store in what is left of a BlueFS. If that has damage of its own, any row may be
    /// missing or old.
    pub fn from_bluefs(remains: &Remains, router: MergeRouter) -> Self {
        let read = |name: &str| remains.read(name).unwrap_or_default();
        Self::new(
            Path::new(on_bluefs::NAME),
            router,
            Gathered::from(&remains.list(), Framing::Plain, &read),
        )
    }

    /// The files that could not be read in full.
    pub fn damaged(&self) -> &[DamagedFile] {
        &self.damaged
    }

    fn new(
        path: &Path,
        router: MergeRouter,
        Gathered { mut changes, damaged, .. }: Gathered,
    ) -> Self {
        changes.sort_by(|one, other| (one.sequence, &one.key).cmp(&(other.sequence, &other.key)));
        // Without a MANIFEST, one change can turn up in several files.
        changes.dedup_by(|one, other| (one.sequence, &one.key) == (other.sequence, &other.key));
        let mut rescued = Self { path: path.into(), router, rows: BTreeMap::new(), damaged };
        changes.into_iter().for_each(|change| rescued.apply(change));
        rescued
    }

    fn apply(&mut self, Mutation { key, action, value, .. }: Mutation) {
        match action {
            Action::Set => _ = self.rows.insert(key, value),
            Action::Remove => _ = self.rows.remove(&key),
            Action::Merge => {
                let old = self.rows.get(&key).map(Vec::as_slice);
                let merged = merge::combine(&self.router, &key, old.into_iter().chain([&*value]));
                self.rows.insert(key, merged);
            }
            Action::RemoveRange if key < value => {
                self.rows.extract_if(key..value, |_, _| true).for_each(drop);
            }
            Action::RemoveRange => {}
        }
    }

    fn read_only(&self) -> Error {
        Error::ReadOnly { path: self.path.clone() }
    }
}

impl KvStore for Rescued {
    fn router(&self) -> &MergeRouter {
        &self.router
    }

    fn get(&self, prefix: Prefix, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let stored = self.rows.get(&prefix.stored_key(key));
        stored.map(|stored| merge::read(&self.router, prefix, key, stored)).transpose()
    }

    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        let (rows, end) = (self.rows.range(prefix.stored_key(first)..), prefix.stored_end(end));
        let before_key = prefix.stored_key(&[]).len();
        Box::new(rows.take_while(move |(key, _)| **key < end).map(move |(key, stored)| {
            let key = &key[before_key..];
            Ok((key.to_vec(), merge::read(&self.router, prefix, key, stored)?))
        }))
    }

    fn submit(&self, _batch: &Batch) -> Result<()> {
        Err(self.read_only())
    }

    fn sync(&self) -> Result<()> {
        Err(self.read_only())
    }
}
