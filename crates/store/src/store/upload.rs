//! Replacing an object with more data than a transaction holds.
//!
//! The data goes to an object under the `U` prefix, which no listing shows. The last transaction
//! renames that over the old object. What an interruption leaves is removed at the next mount.

use std::sync::Arc;

use bytes::Bytes;

use super::Store;
use super::commit::Commit;
use super::handle::Handle;
use crate::format::keys::{CollectionId, Id, Table, UPLOADS};
use crate::write::{Change, Name, Op, owned, sparse_changes};
use crate::{ErrorKind, Limit, Result};

/// An object being written from start to end, to appear all at once.
///
/// Until [`finish`](Self::finish) an old object of the name stays whole, so both need space. If
/// this is dropped first, or the process dies, the new data is freed.
#[derive(Debug)]
#[must_use = "the object appears only when the upload is finished"]
pub struct Upload<'a> {
    store: Handle<'a>,
    collection: String,
    /// `None` once finished.
    id: Option<Id>,
    name: Bytes,
    size: u64,
}

impl Store {
    /// Starts to create or replace an object of any size, in bounded memory.
    pub fn upload(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Upload<'_>> {
        Upload::start(Handle::Borrowed(self), collection, owned(name))
    }

    /// Like [`upload`](Self::upload), for one that must not borrow the store.
    pub fn upload_owned(
        self: &Arc<Self>,
        collection: &str,
        name: impl AsRef<[u8]>,
    ) -> Result<Upload<'static>> {
        Upload::start(Handle::Shared(self.clone()), collection, owned(name))
    }

    /// Removes the hidden objects that a crash left, and returns how many there were.
    pub(super) fn remove_unfinished_uploads(&self) -> Result<u64> {
        let keys = self.storage.kv().scan(UPLOADS, &[], None).map(|row| Ok(row?.0));
        let (names, mut removed) = (self.collections.by_id(), 0);
        for key in keys.collect::<Result<Vec<_>>>()? {
            // A row that is not understood is left for fsck.
            let Some((collection, rest)) = Id::split(&key) else { continue };
            let Some((id, [])) = Id::split(rest) else { continue };
            if let Some(name) = names.get(&CollectionId(collection)) {
                removed += u64::from(self.writer().tidy(name, id));
                self.engine.check()?;
            }
        }
        Ok(removed)
    }
}

impl<'a> Upload<'a> {
    fn start(store: Handle<'a>, collection: &str, name: Bytes) -> Result<Self> {
        let id = store.ids.next()?;
        let creation = Op::Object(Name::Upload(id, name.clone()), Change::Create);
        drop(store.submit_ops(collection, &[creation])?);
        Ok(Self { store, collection: collection.to_owned(), id: Some(id), name, size: 0 })
    }

    fn hidden(&self) -> Name {
        Name::Upload(self.id.expect("only finishing and dropping take the id"), self.name.clone())
    }

    fn op(&self, change: Change) -> Op {
        Op::Object(self.hidden(), change)
    }

    fn submit(&self, change: Change) -> Result<()> {
        // `finish` waits for this too, as it comes later in the same collection.
        self.store.submit_ops(&self.collection, &[self.op(change)]).map(drop)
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
        let data = data.into();
        let len = data.len() as u64;
        let ops: Vec<_> =
            sparse_changes(self.size, data).into_iter().map(|it| self.op(it)).collect();
        drop(self.store.submit_ops(&self.collection, &ops)?);
        self.size += len;
        Ok(())
    }

    /// Writes anywhere, as [`Transaction::write`](crate::Transaction::write) does.
    pub fn write_at(&mut self, offset: u64, data: impl Into<Bytes>) -> Result<()> {
        let data = data.into();
        let end = if data.is_empty() { 0 } else { offset.saturating_add(data.len() as u64) };
        self.submit(Change::Write { offset, data })?;
        self.size = self.size.max(end);
        Ok(())
    }

    /// Adds a range of any object at the end, as
    /// [`Transaction::clone_range_from`](crate::Transaction::clone_range_from) does.
    pub fn append_clone(
        &mut self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Result<()> {
        let (target, target_offset) = (self.hidden(), self.size);
        let change = Change::CloneRangeTo { offset, len, target, target_offset };
        let cloning = Op::From(collection.into(), owned(name), change);
        drop(self.store.submit_ops(&self.collection, &[cloning])?);
        self.size += len;
        Ok(())
    }

    /// Sets one attribute.
    pub fn attr_set(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<()> {
        self.submit(Change::Set { table: Table::Attributes, key: owned(key), value: value.into() })
    }

    /// Sets one key of the omap.
    pub fn omap_set(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<()> {
        self.submit(Change::Set { table: Table::Omap, key: owned(key), value: value.into() })
    }

    /// Sets the omap's header.
    pub fn omap_set_header(&mut self, value: impl Into<Bytes>) -> Result<()> {
        self.submit(Change::OmapSetHeader { value: value.into() })
    }

    /// Changes the name that the object will have, for when that is known only at the end.
    pub fn rename(&mut self, name: impl AsRef<[u8]>) -> Result<()> {
        Limit::ObjectName.measure(name.as_ref())?;
        self.name = owned(name);
        Ok(())
    }

    /// Adds a hole at the end.
    pub fn skip(&mut self, len: u64) -> Result<()> {
        Limit::ObjectSize.check(self.size.saturating_add(len))?;
        self.size += len;
        Ok(())
    }

    /// Puts the new object in the place of the old one, attributes and omap included.
    pub fn finish(mut self) -> Result<Commit> {
        let target = Name::Visible(self.name.clone());
        let ops = [Change::Truncate { size: self.size }, Change::Replace { target }]
            .map(|change| self.op(change));
        let commit = self.store.submit_ops(&self.collection, &ops)?;
        self.id = None;
        Ok(commit)
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        if self.id.is_some()
            && let Err(error) = self.submit(Change::Remove)
            && !matches!(error.kind(), ErrorKind::Engine(_))
        {
            tracing::warn!(%error, "an unfinished upload keeps its space until the next mount");
        }
    }
}
