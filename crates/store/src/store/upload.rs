//! The store's side of an upload.
//!
//! The data goes to an object under the `U` prefix, which no listing shows. The last transaction
//! renames that over the old object. What an interruption leaves is removed at the next mount.

use std::ops::Range;

use bytes::Bytes;

use super::Store;
use super::commit::Commit;
use crate::write::{FinishedUpload, Hidden, Op, Place, UploadId};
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
        use Operation::*;

        let changes_content = |op: &Op| {
            matches!(op.operation, Write { .. } | Zero { .. } | Truncate { .. })
                || matches!(op.operation, CloneObjectFrom { .. } | CloneRangeFrom { .. })
                || matches!(op.operation, AttrSet { .. } | AttrRemove { .. })
                || matches!(op.operation, OmapSet { .. } | OmapRemove { .. })
                || matches!(op.operation, OmapSetHeader { .. } | OmapClear { .. })
                || matches!(op.operation, HintLifetime { .. })
        };
        if !transaction.ops().iter().all(changes_content) {
            let why = "an upload only changes what its object holds";
            return Err(ErrorKind::Unsupported(why.into()).into());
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

    /// Each source is cloned whole, or else a range of it to an offset.
    pub(crate) fn clone_uploads(
        &self,
        upload: UploadId,
        sources: impl IntoIterator<Item = (UploadId, Option<(Range<u64>, u64)>)>,
    ) -> Result<Commit> {
        let (hidden, mut ops) = (self.uploads.get(upload)?, Vec::new());
        for (source, range) in sources {
            let (Hidden { collection, place, name }, target) =
                (self.uploads.get(source)?, Bytes::new());
            let op = ops.push_mut(hidden.redirect(match range {
                None => Operation::CloneObjectFrom { collection, name, target },
                Some((Range { start: offset, end }, target_offset)) => {
                    let len = end.saturating_sub(offset);
                    Operation::CloneRangeFrom {
                        collection,
                        name,
                        offset,
                        len,
                        target,
                        target_offset,
                    }
                }
            }));
            op.places[0] = place;
        }
        self.submit_ops(&hidden.collection, &ops)
    }

    /// One transaction, of the collection that comes first, does it for all.
    pub(crate) fn finish_uploads(
        &self,
        uploads: &[FinishedUpload],
        removals: &[(String, Bytes)],
    ) -> Result<()> {
        let mut ops = Vec::new();
        for FinishedUpload { upload, name, size, frozen } in uploads {
            let (hidden, mut finish) = (self.uploads.get(*upload)?, Transaction::new());
            finish.truncate("", *size);
            frozen.inspect(|&id| {
                _ = finish.push(Operation::Freeze { name: Bytes::new(), id: Some(id) })
            });
            let own = finish.rename("", name).operations().map(|it| hidden.redirect(it));
            ops.extend(own.map(|op| (hidden.collection.clone(), op)));
        }
        for (collection, name) in removals {
            let own = Transaction::new().vacate(name).ops().to_vec();
            ops.extend(own.into_iter().map(|op| (collection.clone(), op)));
        }
        let Some((first, _)) = ops.first().cloned() else { return Ok(()) };
        let placed = |(collection, op): (String, Op)| Op {
            elsewhere: (collection != first).then(|| collection.into()),
            ..op
        };
        let commit = self.submit_ops(&first, &ops.into_iter().map(placed).collect::<Vec<_>>())?;
        uploads.iter().for_each(|finished| _ = self.uploads.remove(finished.upload));
        commit.wait()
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
