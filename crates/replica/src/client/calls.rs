//! The store's interface, on a cluster.

use std::ops::Deref;
use std::sync::Arc;

use bluestore::{Commit, FinishedUpload, FreezeId, Operation, ReadReply, ReadRequest, Readable};
use bluestore::{Transaction, Version, Writable, WriteRequest};

use super::handle::Client;
use super::reads::all_collections;
use super::snapshot::ClusterSnapshot;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Change, GroupRead};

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
        let send = |collection: String, request| {
            self.change(self.shape().group_of(&collection), Change { collection, request })
        };
        let home = |upload| {
            let collection = self.uploads.lock().get(&upload).cloned();
            collection.ok_or_else(|| ErrorKind::NoSuchObject.because("no such upload"))
        };
        match request {
            Sync { .. } => Ok(None),
            Submit { collection, transaction } | Commit { collection, transaction } => send(
                collection.clone(),
                Commit { collection, transaction: with_freeze_ids(transaction) },
            ),
            StartUpload { ref collection, upload, .. } => {
                send(collection.clone(), request.clone())?;
                self.uploads.lock().insert(upload, collection.clone());
                Ok(None)
            }
            Upload { upload, .. } | FinishUpload { upload, .. } | AbandonUpload { upload } => {
                let outcome = send(home(upload)?, request.clone());
                let has_ended = match &outcome {
                    _ if matches!(request, AbandonUpload { .. }) => true,
                    Ok(_) => matches!(request, FinishUpload { .. }),
                    Err(error) => error.kind() == ErrorKind::OutcomeUnknown,
                };
                if has_ended {
                    self.uploads.lock().remove(&upload);
                }
                outcome
            }
            // That is how a single upload asks to appear frozen.
            FinishUploads { uploads, removals, unchanged }
                if removals.is_empty() && unchanged.is_empty() =>
            {
                let [
                    FinishedUpload {
                        upload,
                        ref name,
                        size,
                        frozen: id @ Some(_),
                        version: None,
                        ..
                    },
                ] = uploads[..]
                else {
                    return Err(Error::needs_one_store());
                };
                let mut transaction = Transaction::new();
                transaction
                    .thaw("")
                    .truncate("", size)
                    .push(Operation::Freeze { name: "".into(), id });
                self.write(Upload { upload, transaction })?;
                self.write(FinishUpload {
                    collection: home(upload)?,
                    upload,
                    name: name.clone(),
                    size,
                })
            }
            _ => Err(Error::needs_one_store()),
        }
    }
}

/// All replicas must freeze with the same one.
fn with_freeze_ids(transaction: Transaction) -> Transaction {
    let with_id = |operation| match operation {
        Operation::Freeze { name, id: None } => {
            Operation::Freeze { name, id: Some(FreezeId::random()) }
        }
        other => other,
    };
    transaction.operations().map(with_id).collect()
}

/// One read gives up to [`MAX_PAYLOAD`](crate::MAX_PAYLOAD) bytes or 65,536 extents, and refuses
/// more. What depends on one node's store is [`Unsupported`](bluestore::ErrorKind::Unsupported): the
/// calls about a whole store, and placements and lineages, which only a snapshot has.
impl Readable for Client {
    fn answer(&self, request: ReadRequest) -> bluestore::Result<ReadReply> {
        Ok(match &request {
            ReadRequest::Collections => {
                ReadReply::Collections(all_collections(self.shape(), |group, it| {
                    Ok(self.read_group(group, it)?)
                })?)
            }
            ReadRequest::Moment => self.moment(|_| None)?,
            // It takes many looks, which must all see the same.
            ReadRequest::Usage { collection } => {
                ClusterSnapshot::take(self, Some(collection))?.answer(request)?
            }
            _ => self.read_group(self.home_of(&request)?.0, GroupRead::Objects(request))?,
        })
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

    fn snapshot(&self, collection: Option<&str>) -> bluestore::Result<Box<dyn Readable + '_>> {
        Ok(Box::new(ClusterSnapshot::take(self, collection)?))
    }

    fn snapshot_owned(
        self: Arc<Self>,
        collection: Option<&str>,
    ) -> bluestore::Result<Box<dyn Readable>> {
        Ok(Box::new(ClusterSnapshot::take(self, collection)?))
    }
}

impl Deref for Client {
    type Target = dyn Writable;

    fn deref(&self) -> &Self::Target {
        self
    }
}
