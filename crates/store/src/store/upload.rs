//! The store's side of an upload.
//!
//! The data goes to an object under the `U` prefix, which no listing shows. The last transaction
//! renames that over the old object. What an interruption leaves is removed at the next mount.

use bytes::Bytes;

use super::Store;
use super::commit::Commit;
use crate::write::{Hidden, Op, Place, UploadId};
use crate::{Error, ErrorKind, Operation, Result, Transaction};

impl Store {
    pub(crate) fn start_upload(
        &self,
        upload: UploadId,
        collection: String,
        name: Bytes,
    ) -> Result<Commit> {
        if self.uploads.get(upload).is_ok() {
            return Err(Error::from(ErrorKind::ObjectExists).during("upload"));
        }
        let place = Place::hidden(self.shared.ids.next()?);
        let hidden = Hidden { collection, place, name: name.clone() };
        let commit = self.submit_to(&hidden, [Operation::Create { name }])?;
        self.uploads.insert(upload, hidden);
        Ok(commit)
    }

    pub(crate) fn continue_upload(
        &self,
        upload: UploadId,
        transaction: &Transaction,
    ) -> Result<Commit> {
        use Operation::{
            AttrSet, CloneRangeFrom, HintLifetime, OmapSet, OmapSetHeader, Write, Zero,
        };

        let adds = |op: &Op| {
            matches!(op.operation, Write { .. } | Zero { .. } | CloneRangeFrom { .. })
                || matches!(op.operation, AttrSet { .. } | OmapSet { .. } | OmapSetHeader { .. })
                || matches!(op.operation, HintLifetime { .. })
        };
        if !transaction.ops().iter().all(adds) {
            return Err(ErrorKind::Unsupported("an upload only adds to its object".into()).into());
        }
        self.submit_to(&self.uploads.get(upload)?, transaction.operations())
    }

    pub(crate) fn finish_upload(&self, upload: UploadId, name: Bytes, size: u64) -> Result<Commit> {
        let mut finish = Transaction::new();
        finish.truncate("", size).rename("", name);
        let commit = self.submit_to(&self.uploads.get(upload)?, finish.operations())?;
        self.uploads.remove(upload);
        Ok(commit)
    }

    pub(crate) fn abandon_upload(&self, upload: UploadId) -> Result<Commit> {
        let Some(hidden) = self.uploads.remove(upload) else {
            return Ok(Commit::done(None));
        };
        self.submit_to(&hidden, [Operation::Remove { name: Bytes::new() }])
    }

    fn submit_to(
        &self,
        hidden: &Hidden,
        operations: impl IntoIterator<Item = Operation>,
    ) -> Result<Commit> {
        let ops: Vec<_> = operations.into_iter().map(|it| hidden.redirect(it)).collect();
        self.submit_ops(&hidden.collection, &ops)
    }
}
