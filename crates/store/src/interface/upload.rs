//! Replacing an object with more data than a transaction holds.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::{ReadRequest, Writable, WriteRequest};
use crate::handle::Handle;
use crate::write::Quota;
use crate::{
    Commit, Error, ErrorKind, FinishedUpload, FreezeId, Limit, Result, Store, Table, Transaction,
    UploadId, Version,
};

/// An object being written from start to end, to appear all at once.
///
/// Until [`finish`](Self::finish) an old object of the name stays whole, so both need space. If
/// this is dropped first, or the process dies, the new data is freed: by a cluster, after its
/// upload timeout.
#[derive(Debug)]
#[must_use = "the object appears only when the upload is finished"]
pub struct Upload<'a> {
    store: Handle<'a, dyn Writable + 'a>,
    id: UploadId,
    collection: String,
    name: Bytes,
    size: u64,
    frozen: Option<FreezeId>,
    version: Option<u64>,
    state: State,
}

#[derive(Debug)]
enum State {
    Open,
    /// A call failed with this, and nobody knows what the hidden object holds.
    InDoubt(Error),
    Finished,
}

impl dyn Writable + '_ {
    /// Starts to create or replace an object of any size, in bounded memory.
    pub fn upload(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Upload<'_>> {
        Upload::start(Handle::Borrowed(self), collection, name.as_ref(), Quota::Applies)
    }

    /// Like `upload`, for one that the collection's quota does not refuse. A cluster refuses this.
    pub fn upload_past_quota(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
    ) -> Result<Upload<'_>> {
        Upload::start(Handle::Borrowed(self), collection, name.as_ref(), Quota::Waived)
    }

    /// Finishes uploads to any collections, and removes the objects that `removals` name if they
    /// exist, all in one atomic step that is durable on return. It replaces and removes no frozen
    /// object. It fails with [`ConditionFailed`](ErrorKind::ConditionFailed) unless each object in
    /// `unchanged` still has that version. A cluster refuses this.
    pub fn finish_uploads(
        &self,
        mut uploads: Vec<Upload<'_>>,
        removals: Vec<(String, Bytes)>,
        unchanged: Vec<(String, Bytes, Version)>,
    ) -> Result<()> {
        let finished = uploads.iter().map(Upload::finished).collect::<Result<_>>()?;
        self.execute(WriteRequest::FinishUploads { uploads: finished, removals, unchanged })?
            .wait()?;
        uploads.iter_mut().for_each(|upload| upload.state = State::Finished);
        Ok(())
    }
}

impl dyn Writable {
    /// Like `upload`, for one that must not borrow the store.
    pub fn upload_owned(
        self: Arc<Self>,
        collection: &str,
        name: impl AsRef<[u8]>,
    ) -> Result<Upload<'static>> {
        Upload::start(Handle::Shared(self), collection, name.as_ref(), Quota::Applies)
    }
}

impl Store {
    /// Starts to create or replace an object of any size, in bounded memory.
    pub fn upload(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Upload<'_>> {
        <dyn Writable>::upload(self, collection, name)
    }

    /// Like [`upload`](Self::upload), for one that must not borrow the store.
    pub fn upload_owned(
        self: &Arc<Self>,
        collection: &str,
        name: impl AsRef<[u8]>,
    ) -> Result<Upload<'static>> {
        <dyn Writable>::upload_owned(self.clone(), collection, name)
    }
}

impl<'a> Upload<'a> {
    fn start(
        store: Handle<'a, dyn Writable + 'a>,
        collection: &str,
        name: &[u8],
        quota: Quota,
    ) -> Result<Self> {
        let (id, name) = (UploadId::random(), Bytes::copy_from_slice(name));
        let request = |collection, upload, name| match quota {
            Quota::Applies => WriteRequest::StartUpload { collection, upload, name },
            Quota::Waived => WriteRequest::StartUploadPastQuota { collection, upload, name },
        };
        let (collection, state) = (collection.to_owned(), State::Open);
        drop(store.execute(request(collection.clone(), id, name.clone()))?);
        Ok(Self { store, id, collection, name, size: 0, frozen: None, version: None, state })
    }

    fn execute(&mut self, request: WriteRequest) -> Result<Commit> {
        if let State::InDoubt(error) = &self.state {
            return Err(error.clone());
        }
        self.store.execute(request).inspect_err(|error| {
            if matches!(error.kind(), ErrorKind::OutcomeUnknown(_)) {
                self.state = State::InDoubt(error.clone());
            }
        })
    }

    /// Submits what `build` makes. The object is then at least `size` bytes long.
    fn submit(
        &mut self,
        size: u64,
        build: impl FnOnce(&mut Transaction) -> &mut Transaction,
    ) -> Result<()> {
        let mut transaction = Transaction::new();
        build(&mut transaction);
        // `finish` waits for this too, as it comes later in the same collection.
        drop(self.execute(WriteRequest::Upload { upload: self.id, transaction })?);
        self.size = self.size.max(size);
        Ok(())
    }

    /// The collection that it goes to.
    pub fn collection(&self) -> &str {
        &self.collection
    }

    /// The size so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Adds data at the end. Lengths that are multiples of 64 KiB are fastest and compress best.
    pub fn append(&mut self, data: impl Into<Bytes>) -> Result<()> {
        self.write_at(self.size, data)
    }

    /// Like [`append`](Self::append), but each whole block of zeros becomes a hole.
    pub fn append_sparse(&mut self, data: impl Into<Bytes>) -> Result<()> {
        let (offset, data) = (self.size, data.into());
        self.submit(offset + data.len() as u64, |it| it.write_sparse("", offset, data))
    }

    /// Writes anywhere, as [`Transaction::write`] does.
    pub fn write_at(&mut self, offset: u64, data: impl Into<Bytes>) -> Result<()> {
        let data = data.into();
        let end = if data.is_empty() { 0 } else { offset.saturating_add(data.len() as u64) };
        self.submit(end, |it| it.write("", offset, data))
    }

    /// Adds a range of any object at the end, as [`Transaction::clone_range_from`] does. In a cluster
    /// that must be of the same collection.
    pub fn append_clone(
        &mut self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Result<()> {
        let at = self.size;
        self.submit(at.saturating_add(len), |it| {
            it.clone_range_from(collection, name, offset, len, "", at)
        })
    }

    /// Makes all that it holds that of any object, as [`Transaction::clone_object_from`] does. That
    /// must keep its size meanwhile. In a cluster it must be of the same collection.
    pub fn clone_object(&mut self, collection: &str, name: impl AsRef<[u8]>) -> Result<()> {
        let size = self.store.stat(collection, &name)?.size;
        self.submit(0, |it| it.clone_object_from(collection, name, ""))?;
        self.size = size;
        Ok(())
    }

    /// The same, from another upload to the same store. A cluster refuses this.
    pub fn clone_upload(&mut self, source: &Upload<'_>) -> Result<()> {
        drop(self.execute(WriteRequest::CloneUpload { upload: self.id, source: source.id })?);
        self.size = source.size;
        Ok(())
    }

    /// Puts ranges of such uploads' data each at an offset, as [`Transaction::clone_range`] does, in
    /// one transaction. They must keep within the [size](Self::size).
    pub fn clone_upload_ranges(&mut self, ranges: &[(&Upload<'_>, Range<u64>, u64)]) -> Result<()> {
        let ranges =
            ranges.iter().map(|(source, range, to)| (source.id, range.clone(), *to)).collect();
        self.execute(WriteRequest::CloneUploadRanges { upload: self.id, ranges }).map(drop)
    }

    /// Does writes, zeroings, and changes to attributes and the omap, whatever object they name, as
    /// one transaction. They must keep within the [size](Self::size).
    pub fn apply(&mut self, transaction: Transaction) -> Result<()> {
        self.execute(WriteRequest::Upload { upload: self.id, transaction }).map(drop)
    }

    /// Cuts it to `size`, or extends it with a hole.
    pub fn truncate(&mut self, size: u64) -> Result<()> {
        self.submit(0, |it| it.truncate("", size))?;
        self.size = size;
        Ok(())
    }

    /// Has the object appear frozen, with this id. Only what holds the same may have the same.
    pub fn freeze(&mut self, id: FreezeId) {
        self.frozen = Some(id);
    }

    /// Has the object appear with this version, as [`Transaction::assign_version`] does. A cluster
    /// refuses this.
    pub fn assign_version(&mut self, number: u64) {
        self.version = Some(number);
    }

    /// Whether a [`diff`](Store::diff) would find nothing between it and the object `name` of its
    /// collection. A hole from [`skip`](Self::skip) at its end does not count. A cluster refuses this.
    pub fn equals(&self, name: impl AsRef<[u8]>) -> Result<bool> {
        let name = Bytes::copy_from_slice(name.as_ref());
        self.store.answer(ReadRequest::UploadEquals { upload: self.id, name })?.into_equal()
    }

    /// Sets one key of either table.
    pub fn set(
        &mut self,
        table: Table,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
    ) -> Result<()> {
        self.submit(0, |it| it.set("", table, key, value))
    }

    /// Sets one attribute.
    pub fn attr_set(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<()> {
        self.set(Table::Attributes, key, value)
    }

    /// Sets one key of the omap.
    pub fn omap_set(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<()> {
        self.set(Table::Omap, key, value)
    }

    /// Sets the omap's header.
    pub fn omap_set_header(&mut self, value: impl Into<Bytes>) -> Result<()> {
        self.submit(0, |it| it.omap_set_header("", value))
    }

    /// Changes the name that the object will have, for when that is known only at the end.
    pub fn rename(&mut self, name: impl AsRef<[u8]>) -> Result<()> {
        Limit::ObjectName.measure(name.as_ref())?;
        self.name = Bytes::copy_from_slice(name.as_ref());
        Ok(())
    }

    /// Adds a hole at the end.
    pub fn skip(&mut self, len: u64) -> Result<()> {
        Limit::ObjectSize.check(self.size.saturating_add(len))?;
        self.size += len;
        Ok(())
    }

    fn finished(&self) -> Result<FinishedUpload> {
        let (upload, name, size, frozen) = (self.id, self.name.clone(), self.size, self.frozen);
        match &self.state {
            State::InDoubt(error) => Err(error.clone()),
            _ => Ok(FinishedUpload { upload, name, size, frozen, version: self.version }),
        }
    }

    /// Puts the new object in the place of the old one, attributes and omap included.
    pub fn finish(mut self) -> Result<Commit> {
        let (collection, name) = (self.collection.clone(), self.name.clone());
        let (upload, size) = (self.id, self.size);
        let commit = self.execute(match (self.frozen, self.version) {
            (None, None) => WriteRequest::FinishUpload { collection, upload, name, size },
            _ => WriteRequest::FinishUploads {
                uploads: vec![self.finished()?],
                removals: vec![],
                unchanged: vec![],
            },
        })?;
        self.state = State::Finished;
        Ok(commit)
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        use ErrorKind::{Engine, OutcomeUnknown, Unavailable};
        // In doubt, a store that has just failed to answer would only make us wait again.
        if matches!(self.state, State::Open)
            && let Err(error) = self.execute(WriteRequest::AbandonUpload { upload: self.id })
            && !matches!(error.kind(), Engine(_) | OutcomeUnknown(_) | Unavailable(_))
        {
            tracing::warn!(%error, "an unfinished upload keeps its space until the next mount");
        }
    }
}
