//! Carries out one client's requests on a mounted store.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use bluestore::{ErrorKind, Scrub, Snapshot, Store, Transaction, Upload};

use super::protocol::{Change, Look, Part, Reply, Request};
use crate::names::{Object, Table};

/// Dropping it ends its snapshots, and abandons its upload.
pub(super) struct Session<'a> {
    store: &'a Store,
    read_only: bool,
    /// Those of all collections if it is frozen, and otherwise that of the last one read.
    snapshots: BTreeMap<String, Snapshot<'a>>,
    is_frozen: bool,
    upload: Option<Upload<'a>>,
    scrub: Option<Scrub<'a>>,
}

impl<'a> Session<'a> {
    pub(super) fn new(store: &'a Store, read_only: bool) -> Self {
        let (snapshots, is_frozen, upload, scrub) = Default::default();
        Self { store, read_only, snapshots, is_frozen, upload, scrub }
    }

    pub(super) fn handle(&mut self, request: Request) -> Result<Reply> {
        let store = self.store;
        Ok(match request {
            Request::Collections => Reply::Collections(store.collections()?),
            Request::Statfs => Reply::Statfs(store.statfs()?),
            Request::Sample => Reply::Sample(store.metrics().into()),
            Request::Freeze => {
                let all = store.snapshot_all()?.into_iter();
                self.snapshots = all.map(|one| (one.collection().to_owned(), one)).collect();
                self.is_frozen = true;
                Reply::Collections(self.snapshots.keys().cloned().collect())
            }
            Request::Look(collection, look) => match (self.snapshot(collection), look) {
                (Err(error), Look::Exists(_))
                    if matches!(error.kind(), ErrorKind::NoSuchCollection) =>
                {
                    Reply::Exists(false)
                }
                (snapshot, look) => read(snapshot?, look)?,
            },
            Request::Change(change) => self.change(change).map(|()| Reply::Done)?,
            Request::StartScrub { bytes_per_second } => {
                let scrub =
                    bytes_per_second.into_iter().fold(store.scrub(), Scrub::bytes_per_second);
                self.scrub = Some(scrub);
                Reply::Done
            }
            Request::ScrubStep => Reply::Scrubbed(
                self.scrub.as_mut().context("no scrub was started")?.next().transpose()?,
            ),
        })
    }

    fn snapshot(&mut self, collection: String) -> bluestore::Result<&Snapshot<'a>> {
        if !self.is_frozen && !self.snapshots.contains_key(&collection) {
            self.snapshots = [(collection.clone(), self.store.snapshot(&collection)?)].into();
        }
        Ok(self.snapshots.get(&collection).ok_or(ErrorKind::NoSuchCollection)?)
    }

    fn change(&mut self, change: Change) -> Result<()> {
        if self.read_only {
            return Err(bluestore::Error::from(ErrorKind::ReadOnly).into());
        }
        if !self.is_frozen {
            self.snapshots.clear();
        }
        const NO_UPLOAD: &str = "no upload was started";
        let store = self.store;
        match change {
            Change::Submit(collection, transaction) => {
                drop(store.submit(&collection, &transaction)?)
            }
            Change::Commit(collection, transaction) => store.commit(&collection, &transaction)?,
            Change::CreateIfMissing(collection) => {
                match store.submit(&collection, Transaction::new().create_collection()) {
                    Err(error) if matches!(error.kind(), ErrorKind::CollectionExists) => {}
                    created => drop(created?),
                }
            }
            Change::StartUpload(object) => {
                self.upload = Some(store.upload(&object.collection, object.name)?);
            }
            Change::Upload(part) => add(store, self.upload.as_mut().context(NO_UPLOAD)?, part)?,
            Change::FinishUpload { name } => {
                let mut upload = self.upload.take().context(NO_UPLOAD)?;
                upload.rename(name)?;
                drop(upload.finish()?);
            }
            Change::AbandonUpload => self.upload = None,
        }
        Ok(())
    }
}

fn read(snapshot: &Snapshot<'_>, look: Look) -> bluestore::Result<Reply> {
    use Table::{Attributes, Omap};
    Ok(match look {
        Look::StatCollection => Reply::CollectionStat(snapshot.stat_collection()),
        Look::List(query) => Reply::Names(snapshot.list(&query)?),
        Look::Exists(name) => Reply::Exists(snapshot.exists(name)?),
        Look::Stat(name) => Reply::Stat(snapshot.stat(name)?),
        Look::Read { name, range } => {
            Reply::Data(snapshot.read(name, range.start, range.end.saturating_sub(range.start))?)
        }
        Look::Extents { name, range, limit } => {
            Reply::Extents(snapshot.extents(name, range, limit)?)
        }
        Look::Placements { name, range, limit } => {
            Reply::Placements(snapshot.placements(name, range, limit)?)
        }
        Look::Entry { name, table: Attributes, key } => Reply::Value(snapshot.attr_get(name, key)?),
        Look::Entry { name, table: Omap, key } => Reply::Value(snapshot.omap_get(name, key)?),
        Look::Entries { name, table: Attributes, query } => {
            Reply::Entries(snapshot.attr_list(name, &query)?)
        }
        Look::Entries { name, table: Omap, query } => {
            Reply::Entries(snapshot.omap_list(name, &query)?)
        }
        Look::OmapHeader(name) => Reply::Value(snapshot.omap_get_header(name)?),
    })
}

fn add(store: &Store, upload: &mut Upload<'_>, part: Part) -> bluestore::Result<()> {
    match part {
        Part::Data(data) => upload.append(data),
        Part::SparseData(data) => upload.append_sparse(data),
        Part::Hole(len) => upload.skip(len),
        Part::Clone(source, range) => {
            let len = range.end.saturating_sub(range.start);
            upload.append_clone(&source.collection, source.name, range.start, len)
        }
        Part::Duplicate { data, source, offset } => {
            let at = upload.size();
            match clone_if_equal(store, upload, &source, offset, &data) {
                Ok(true) => Ok(()),
                // Whatever became of the source, the bytes are here.
                Ok(false) | Err(_) => upload.write_at(at, data),
            }
        }
        Part::Entry(Table::Attributes, key, value) => upload.attr_set(key, value),
        Part::Entry(Table::Omap, key, value) => upload.omap_set(key, value),
        Part::OmapHeader(header) => upload.omap_set_header(header),
    }
}

/// Says whether `data` has been appended as a clone. If not, other bytes may have been.
fn clone_if_equal(
    store: &Store,
    upload: &mut Upload<'_>,
    Object { collection, name }: &Object,
    offset: u64,
    data: &[u8],
) -> bluestore::Result<bool> {
    let (version, len) = (store.version(collection, name)?, data.len() as u64);
    if store.read(collection, name, offset, len)? != data {
        return Ok(false);
    }
    upload.append_clone(collection, name, offset, len)?;
    Ok(store.version(collection, name)? == version)
}
