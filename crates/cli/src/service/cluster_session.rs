//! Carries out one client's requests on a cluster.

use anyhow::{Context, Result, bail, ensure};
use bluestore::{Transaction, Version};
use bluestore_replica::{Client, ErrorKind, Upload};

use super::protocol::{Change, Look, Part, Reply, Request};
use crate::error::NeedsOneStore;
use crate::names::{Object, Table};

pub(super) struct ClusterSession<'a> {
    cluster: &'a Client,
    read_only: bool,
    upload: Option<Upload<'a>>,
    /// The object that is being read, and its version from before that began.
    watched: Option<(Object, Version)>,
}

impl<'a> ClusterSession<'a> {
    pub(super) fn new(cluster: &'a Client, read_only: bool) -> Self {
        Self { cluster, read_only, upload: None, watched: None }
    }

    pub(super) fn handle(&mut self, request: Request) -> Result<Reply> {
        match request {
            Request::Collections => Ok(Reply::Collections(self.cluster.collections()?)),
            Request::Look(collection, look) => self.look(&collection, look),
            Request::Change(change) => self.change(change).map(|()| Reply::Done),
            _ => bail!(NeedsOneStore),
        }
    }

    fn look(&mut self, collection: &str, look: Look) -> Result<Reply> {
        use Table::{Attributes, Omap};
        let cluster = self.cluster;
        Ok(match look {
            Look::StatCollection => Reply::CollectionStat(cluster.stat_collection(collection)?),
            Look::List(query) => Reply::Names(cluster.list(collection, &query)?),
            Look::Exists(name) => Reply::Exists(cluster.exists(collection, name)?),
            Look::Stat(name) => {
                self.watch(collection, &name)?;
                Reply::Stat(cluster.stat(collection, name)?)
            }
            Look::Read { name, range } => {
                let len = range.end.saturating_sub(range.start);
                let read = || cluster.read(collection, &name, range.start, len);
                Reply::Data(self.unchanged(collection, &name, read)?)
            }
            Look::Extents { name, range, limit } => {
                let read = || cluster.extents(collection, &name, range, limit);
                Reply::Extents(self.unchanged(collection, &name, read)?)
            }
            Look::Entry { name, table: Attributes, key } => {
                Reply::Value(cluster.attr_get(collection, name, key)?)
            }
            Look::Entry { name, table: Omap, key } => {
                Reply::Value(cluster.omap_get(collection, name, key)?)
            }
            Look::Entries { name, table: Attributes, query } => {
                Reply::Entries(cluster.attr_list(collection, name, &query)?)
            }
            Look::Entries { name, table: Omap, query } => {
                Reply::Entries(cluster.omap_list(collection, name, &query)?)
            }
            Look::OmapHeader(name) => Reply::Value(cluster.omap_get_header(collection, name)?),
            Look::Placements { .. } => bail!(NeedsOneStore),
        })
    }

    fn watch(&mut self, collection: &str, name: &[u8]) -> Result<(Object, Version)> {
        let object = Object { collection: collection.into(), name: name.into() };
        let version = match self.watched.take() {
            Some((watched, version)) if watched == object => version,
            _ => self.cluster.version(collection, name)?,
        };
        Ok(self.watched.insert((object, version)).clone())
    }

    /// A large object takes many reads, which must not give a mix of two versions.
    fn unchanged<T>(
        &mut self,
        collection: &str,
        name: &[u8],
        read: impl FnOnce() -> bluestore_replica::Result<T>,
    ) -> Result<T> {
        let ((object, version), value) = (self.watch(collection, name)?, read()?);
        let advice = "try again, or read a clone of it";
        ensure!(
            self.cluster.version(collection, name)? == version,
            "{object} changed while it was read: {advice}"
        );
        Ok(value)
    }

    fn change(&mut self, change: Change) -> Result<()> {
        const NO_UPLOAD: &str = "no upload was started";
        ensure!(!self.read_only, "--read-only refuses all changes");
        self.watched = None;
        let cluster = self.cluster;
        match change {
            Change::Submit(collection, transaction) | Change::Commit(collection, transaction) => {
                cluster.commit(&collection, &transaction)?;
            }
            Change::CreateIfMissing(collection) => {
                match cluster.commit(&collection, Transaction::new().create_collection()) {
                    Err(error) if error.kind() == ErrorKind::CollectionExists => {}
                    created => created?,
                }
            }
            Change::StartUpload(object) => {
                self.upload = Some(cluster.upload(&object.collection, object.name)?);
            }
            Change::Upload(part) => add(self.upload.as_mut().context(NO_UPLOAD)?, part)?,
            Change::FinishUpload { name } => {
                let mut upload = self.upload.take().context(NO_UPLOAD)?;
                upload.rename(name);
                upload.finish()?;
            }
            Change::AbandonUpload => self.upload = None,
        }
        Ok(())
    }
}

fn add(upload: &mut Upload<'_>, part: Part) -> Result<()> {
    Ok(match part {
        Part::Data(data) | Part::Duplicate { data, .. } => upload.append(data),
        Part::SparseData(data) => upload.append_sparse(data),
        Part::Hole(len) => upload.skip(len),
        Part::Clone(..) => bail!(NeedsOneStore),
        Part::Entry(Table::Attributes, key, value) => upload.attr_set(key, value),
        Part::Entry(Table::Omap, key, value) => upload.omap_set(key, value),
        Part::OmapHeader(header) => upload.omap_set_header(header),
    }?)
}
