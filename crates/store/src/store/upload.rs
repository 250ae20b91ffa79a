//! The store's side of an upload.
//!
//! The data goes to an object under the `U` prefix, which no listing shows. The last transaction
//! renames that over the old object. What an interruption leaves is removed at the next mount.

use std::collections::HashMap;

use bluestore_sync::Mutex;
use bytes::Bytes;

use super::Store;
use super::commit::Commit;
use crate::format::keys::{CollectionId, Id, UPLOADS};
use crate::write::{Change, Name, Op};
use crate::{Error, ErrorKind, Result, Transaction};

/// The collection and the hidden object of each unfinished upload, by the number that its caller
/// chose. No other hidden object can be reached from outside.
#[derive(Default)]
pub(super) struct Uploads(Mutex<HashMap<u64, (String, Name)>>);

impl Uploads {
    fn get(&self, upload: u64) -> Result<(String, Name)> {
        let unknown = || Error::from(ErrorKind::NoSuchObject).during("upload");
        self.0.lock().get(&upload).cloned().ok_or_else(unknown)
    }
}

impl Store {
    pub(crate) fn start_upload(
        &self,
        upload: u64,
        collection: String,
        name: Bytes,
    ) -> Result<Commit> {
        if self.uploads.get(upload).is_ok() {
            return Err(Error::from(ErrorKind::ObjectExists).during("upload"));
        }
        let hidden = Name::Upload(self.ids.next()?, name);
        let commit = self.submit_ops(&collection, &[Op::Object(hidden.clone(), Change::Create)])?;
        self.uploads.0.lock().insert(upload, (collection, hidden));
        Ok(commit)
    }

    pub(crate) fn continue_upload(&self, upload: u64, transaction: &Transaction) -> Result<Commit> {
        use Change::{CloneRangeTo, OmapSetHeader, Set, Write, Zero};
        let (collection, hidden) = self.uploads.get(upload)?;
        let redirect = |op: &Op| match op.clone() {
            Op::Object(
                _,
                change @ (Write { .. } | Zero { .. } | Set { .. } | OmapSetHeader { .. }),
            ) => Ok(Op::Object(hidden.clone(), change)),
            Op::From(source, name, CloneRangeTo { offset, len, target_offset, .. }) => {
                let target = hidden.clone();
                Ok(Op::From(source, name, CloneRangeTo { offset, len, target, target_offset }))
            }
            _ => Err(ErrorKind::Unsupported("an upload only adds to its object".into())),
        };
        let ops = transaction.ops().iter().map(redirect).collect::<Result<Vec<_>, _>>()?;
        self.submit_ops(&collection, &ops)
    }

    pub(crate) fn finish_upload(&self, upload: u64, name: Bytes, size: u64) -> Result<Commit> {
        let (collection, hidden) = self.uploads.get(upload)?;
        let ops = [Change::Truncate { size }, Change::Replace { target: Name::Visible(name) }];
        let commit = self.submit_ops(&collection, &ops.map(|it| Op::Object(hidden.clone(), it)))?;
        self.uploads.0.lock().remove(&upload);
        Ok(commit)
    }

    pub(crate) fn abandon_upload(&self, upload: u64) -> Result<Commit> {
        let Some((collection, hidden)) = self.uploads.0.lock().remove(&upload) else {
            return Ok(Commit::done());
        };
        self.submit_ops(&collection, &[Op::Object(hidden, Change::Remove)])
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
