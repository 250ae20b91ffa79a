//! The store's interface, on a cluster.

use std::ops::Deref;
use std::sync::Arc;

use bluestore::{Commit, Query, ReadReply, ReadRequest, Readable};
use bluestore::{Transaction, Version, Writable, WriteRequest};

use super::handle::Client;
use super::snapshot::VersionChecked;
use crate::error::{Error, ErrorKind, Result};
use crate::model::GroupRead;

impl Client {
    /// Applies a transaction, once, and waits until a majority of its group has it durably.
    /// [`Writable::commit`] does the same, and gives the store's type of error.
    ///
    /// It has at most 32,768 operations and [`MAX_PAYLOAD`](crate::MAX_PAYLOAD) bytes. It cannot set
    /// a collection's compression, nor name another collection.
    pub fn commit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        let (collection, transaction) = (collection.to_owned(), transaction.clone());
        self.write(WriteRequest::Commit { collection, transaction }).map(drop)
    }

    /// Sends the request to its collection's group. Every change is durable on return.
    fn write(&self, request: WriteRequest) -> Result<Option<Version>> {
        use WriteRequest::*;
        let group = match &request {
            Submit { collection, transaction } => {
                let (collection, transaction) = (collection.clone(), transaction.clone());
                return self.write(Commit { collection, transaction });
            }
            Sync { .. } => return Ok(None),
            Commit { collection, .. } => self.shape().group_of(collection),
            StartUpload { collection, upload, .. } => {
                let group = self.shape().group_of(collection);
                self.change(group, request.clone())?;
                self.uploads.lock().insert(*upload, group);
                return Ok(None);
            }
            Upload { upload, .. } | FinishUpload { upload, .. } | AbandonUpload { upload } => {
                let unknown = || ErrorKind::NoSuchObject.because("no such upload");
                let group = self.uploads.lock().get(upload).copied().ok_or_else(unknown)?;
                let outcome = self.change(group, request.clone());
                let has_ended = match &outcome {
                    _ if matches!(request, AbandonUpload { .. }) => true,
                    Ok(_) => matches!(request, FinishUpload { .. }),
                    Err(error) => error.kind() == ErrorKind::OutcomeUnknown,
                };
                if has_ended {
                    self.uploads.lock().remove(upload);
                }
                return outcome;
            }
            _ => return Err(Error::needs_one_store()),
        };
        self.change(group, request)
    }

    fn read_from_leader(&self, request: ReadRequest) -> Result<ReadReply> {
        let group = match &request {
            ReadRequest::Collections => return self.all_collections().map(ReadReply::Collections),
            ReadRequest::StatCollection { collection }
            | ReadRequest::List { collection, .. }
            | ReadRequest::Object { collection, .. } => self.shape().group_of(collection),
            _ => return Err(Error::needs_one_store()),
        };
        self.read_group(group, GroupRead::Objects(request))
    }

    /// Each group is asked at a moment of its own.
    fn all_collections(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for group in self.shape().data_groups() {
            let page = |query: &Query| {
                let request = GroupRead::Collections(query.clone());
                match self.read_group(group, request)? {
                    ReadReply::Entries(page) => Ok(page),
                    _ => Err(ErrorKind::Invalid.because("the reply is not that of the request")),
                }
            };
            for row in Query::all().items_from(page) {
                names.push(String::from_utf8_lossy(&row?.0).into_owned());
            }
        }
        names.sort_unstable();
        Ok(names)
    }
}

/// One read gives up to [`MAX_PAYLOAD`](crate::MAX_PAYLOAD) bytes or 65,536 extents, and refuses
/// more. What depends on one node's store is [`Unsupported`](bluestore::ErrorKind::Unsupported):
/// placements, and the calls about a whole store.
impl Readable for Client {
    fn answer(&self, request: ReadRequest) -> bluestore::Result<ReadReply> {
        self.read_from_leader(request).map_err(|error| error.for_interface(None))
    }
}

/// Each call of an upload is one commit, so a few MiB at a time is fastest. If the process dies,
/// its data is freed after [`Config::upload_timeout`](crate::Config::upload_timeout).
impl Writable for Client {
    fn execute(&self, request: WriteRequest) -> bluestore::Result<Commit> {
        let transaction = request.transaction().cloned();
        let outcome = self.write(request).map(Commit::done);
        outcome.map_err(|error| error.for_interface(transaction.as_ref()))
    }

    fn snapshot(&self, _: Option<&str>) -> bluestore::Result<Box<dyn Readable + '_>> {
        Ok(Box::new(VersionChecked { store: self, last_read: None.into() }))
    }

    fn snapshot_owned(self: Arc<Self>, _: Option<&str>) -> bluestore::Result<Box<dyn Readable>> {
        Ok(Box::new(VersionChecked { store: self, last_read: None.into() }))
    }
}

impl Deref for Client {
    type Target = dyn Writable;

    fn deref(&self) -> &Self::Target {
        self
    }
}
