//! Replacing an object with more data than a transaction holds.
//!
//! The data goes to an object under the `U` prefix, which no listing shows. The last transaction
//! renames that over the old object. What an interruption leaves is removed at the next mount.

use bytes::Bytes;

use super::Store;
use super::commit::Commit;
use crate::format::keys::{CollectionId, Id, Table, UPLOADS};
use crate::write::{Change, Name, Op, owned};
use crate::{ErrorKind, Limit, Result};

/// An object being written from start to end, to appear all at once.
///
/// Until [`finish`](Self::finish) an old object of the name stays whole, so both need space. If
/// this is dropped first, or the process dies, the new data is freed.
#[derive(Debug)]
#[must_use = "the object appears only when the upload is finished"]
pub struct Upload<'a> {
    store: &'a Store,
    collection: String,
    /// `None` once finished.
    id: Option<Id>,
    name: Bytes,
    size: u64,
}

impl Store {
    /// Starts to create or replace an object of any size, in bounded memory.
    pub fn upload(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Upload<'_>> {
        let name = owned(name);
        let id = self.ids.next()?;
        drop(self.submit_ops(
            collection,
            &[Op::Object(Name::Upload(id, name.clone()), Change::Create)],
        )?);
        Ok(Upload { store: self, collection: collection.to_owned(), id: Some(id), name, size: 0 })
    }

    /// Removes the hidden objects that a crash left, and returns how many there were.
    pub(super) fn remove_unfinished_uploads(&self) -> Result<u64> {
        let mut removed = 0;
        let keys = self
            .storage
            .kv()
            .scan(UPLOADS, &[], None)
            .map(|row| Ok(row?.0))
            .collect::<Result<Vec<_>>>()?;
        for key in keys {
            // A row that is not understood is left for fsck.
            let Some((collection, rest)) = Id::split(&key) else { continue };
            let Some((id, [])) = Id::split(rest) else { continue };
            if let Some(name) = self.collections.name_of(CollectionId(collection)) {
                let removal = Op::Object(Name::Upload(id, Bytes::new()), Change::Remove);
                match self.writer().resume(&name, removal) {
                    Ok(()) => removed += 1,
                    Err(error) if matches!(error.kind(), ErrorKind::Engine(_)) => {
                        return Err(error);
                    }
                    // It costs only space, and the other objects may be sound.
                    Err(error) => tracing::warn!(%error, "a hidden object could not be removed"),
                }
            }
        }
        Ok(removed)
    }
}

impl Upload<'_> {
    fn op(&self, change: Change) -> Op {
        let id = self.id.expect("only finishing and dropping take the id");
        Op::Object(Name::Upload(id, self.name.clone()), change)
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
        let data = data.into();
        let len = data.len() as u64;
        self.submit(Change::Write { offset: self.size, data })?;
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
