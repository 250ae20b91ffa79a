//! Replacing an object with more data than a transaction holds.

use bluestore::{Bytes, Limit, Transaction};

use super::handle::Client;
use crate::error::{ErrorKind, Result};
use crate::model::limits::at_most;
use crate::model::{Change, UploadId};

/// An object being written from start to end, to appear all at once, like the store's
/// [`Upload`](bluestore::Upload). Each call is one commit.
///
/// If this is dropped unfinished, the new data is freed. If the process dies, that happens after
/// [`Config::upload_timeout`](crate::Config::upload_timeout).
#[derive(Debug)]
#[must_use = "the object appears only when the upload is finished"]
pub struct Upload<'a> {
    client: &'a Client,
    collection: String,
    upload: UploadId,
    name: Bytes,
    size: u64,
    state: State,
}

#[derive(Debug, PartialEq)]
enum State {
    Open,
    /// Nobody knows what the hidden object holds.
    InDoubt,
    Finished,
}

impl Client {
    /// Starts to create or replace an object of any size.
    pub fn upload(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Upload<'_>> {
        let (upload, name) = (UploadId::random(), Bytes::copy_from_slice(name.as_ref()));
        let start =
            Change::StartUpload { collection: collection.into(), upload, name: name.clone() };
        self.change(collection, start)?;
        Ok(Upload {
            client: self,
            collection: collection.into(),
            upload,
            name,
            size: 0,
            state: State::Open,
        })
    }
}

impl Upload<'_> {
    fn change(&mut self, change: Change) -> Result<()> {
        if self.state == State::InDoubt {
            return Err(ErrorKind::Invalid
                .because("the upload cannot go on after a call of unknown outcome"));
        }
        let outcome = self.client.change(&self.collection, change);
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown) {
            self.state = State::InDoubt;
        }
        outcome
    }

    fn commit(
        &mut self,
        len: u64,
        build: impl FnOnce(&mut Transaction, u64) -> &mut Transaction,
    ) -> Result<()> {
        let mut transaction = Transaction::new();
        build(&mut transaction, self.size);
        self.change(Change::Upload { upload: self.upload, transaction }).map(|()| self.size += len)
    }

    /// The size so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Adds data at the end. A few MiB at a time is fastest.
    pub fn append(&mut self, data: impl Into<Bytes>) -> Result<()> {
        let data = data.into();
        self.commit(data.len() as u64, |change, end| change.write("", end, data))
    }

    /// Like [`append`](Self::append), but each whole block of zeros becomes a hole.
    pub fn append_sparse(&mut self, data: impl Into<Bytes>) -> Result<()> {
        let data = data.into();
        self.commit(data.len() as u64, |change, end| change.write_sparse("", end, data))
    }

    /// Adds a hole at the end.
    pub fn skip(&mut self, len: u64) -> Result<()> {
        let size = self.size.saturating_add(len);
        at_most(Limit::ObjectSize.bytes(), size, "bytes in one object").map(|()| self.size = size)
    }

    /// Sets one attribute.
    pub fn attr_set(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<()> {
        self.commit(0, |change, _| change.attr_set("", key, value))
    }

    /// Sets one key of the omap.
    pub fn omap_set(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<()> {
        self.commit(0, |change, _| change.omap_set("", key, value))
    }

    /// Sets the omap's header.
    pub fn omap_set_header(&mut self, value: impl Into<Bytes>) -> Result<()> {
        self.commit(0, |change, _| change.omap_set_header("", value))
    }

    /// Changes the name that the object will have.
    pub fn rename(&mut self, name: impl AsRef<[u8]>) {
        self.name = Bytes::copy_from_slice(name.as_ref());
    }

    /// Puts the new object in the place of the old one, attributes and omap included.
    pub fn finish(mut self) -> Result<()> {
        let (collection, name) = (self.collection.clone(), self.name.clone());
        self.change(Change::FinishUpload {
            collection,
            upload: self.upload,
            name,
            size: self.size,
        })?;
        self.state = State::Finished;
        Ok(())
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        // A cluster that has just failed to answer would only make us wait again.
        if self.state == State::Open {
            drop(self.change(Change::AbandonUpload { upload: self.upload }));
        }
    }
}
