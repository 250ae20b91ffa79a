//! The store's side of an upload.
//!
//! The data goes to an object under the `U` prefix, which no listing shows. The last transaction
//! renames that over the old object. What an interruption leaves is removed at the next mount.

use std::ops::Range;

use bytes::Bytes;

use super::Store;
use super::commit::Commit;
use crate::format::keys::Id;
use crate::write::{FinishedUpload, Hidden, Op, Place, Quota, UploadId, WritePolicy};
use crate::{Condition, Error, ErrorKind, Operation, Result, Transaction, Version};

impl Store {
    pub(crate) fn start_upload(
        &self,
        upload: UploadId,
        collection: String,
        name: Bytes,
        quota: Quota,
    ) -> Result<Commit> {
        if self.uploads.get(upload).is_ok() {
            return Err(Error::from(ErrorKind::ObjectExists).during("upload"));
        }
        let place = Place::hidden(self.shared.ids.next()?);
        let hidden = Hidden { collection, place, name: name.clone(), quota };
        let commit = self.submit_to(&hidden, [Operation::Create { name }])?;
        self.uploads.insert(upload, hidden);
        Ok(commit)
    }

    /// Its collection, and the id of its hidden object.
    pub(crate) fn place_of_upload(&self, upload: UploadId) -> Result<(String, Id)> {
        self.uploads.get(upload).map(|hidden| (hidden.collection.clone(), hidden.id()))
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
                || matches!(op.operation, HintLifetime { .. } | TolerateDamage | MarkLost { .. })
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
            let (Hidden { collection, place, name, .. }, target) =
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
        self.submit_ops(&hidden.collection, &ops, hidden.quota)
    }

    /// One transaction, of the collection that comes first, does it for all.
    pub(crate) fn finish_uploads(
        &self,
        mut uploads: Vec<FinishedUpload>,
        removals: &[(String, Bytes)],
        unchanged: &[(String, Bytes, Version)],
    ) -> Result<()> {
        let (mut ops, mut quota) = (Vec::new(), Quota::Waived);
        for (collection, name, version) in unchanged {
            let (name, condition) = (name.clone(), Condition::Unchanged(*version));
            ops.push((Some(collection.clone()), Operation::Require { name, condition }.into()));
        }
        // An assigned version holds for all operations after it.
        uploads.sort_by_key(|it| it.version.is_some());
        for FinishedUpload { upload, name, size, frozen, version } in &uploads {
            let (hidden, mut finish) = (self.uploads.get(*upload)?, Transaction::new());
            quota = if hidden.quota == Quota::Applies { Quota::Applies } else { quota };
            ops.extend(version.map(|number| (None, Operation::AssignVersion { number }.into())));
            finish.truncate("", *size);
            frozen.inspect(|&id| {
                _ = finish.push(Operation::Freeze { name: Bytes::new(), id: Some(id) })
            });
            let own = finish.rename("", name).operations().map(|it| hidden.redirect(it));
            ops.extend(own.map(|op| (Some(hidden.collection.clone()), op)));
        }
        for (collection, name) in removals {
            let own = Transaction::new().vacate(name).ops().to_vec();
            ops.extend(own.into_iter().map(|op| (Some(collection.clone()), op)));
        }
        let Some(first) = ops.iter().find_map(|(collection, _)| collection.clone()) else {
            return Ok(());
        };
        let placed = |(collection, op): (Option<String>, Op)| Op {
            elsewhere: collection.filter(|it| *it != first).map(Into::into),
            ..op
        };
        let ops: Vec<_> = ops.into_iter().map(placed).collect();
        let commit = self.submit_ops(&first, &ops, quota)?;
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
        self.submit_ops(&hidden.collection, &ops, hidden.quota)
    }

    fn submit_ops(&self, collection: &str, ops: &[Op], quota: Quota) -> Result<Commit> {
        let policy = WritePolicy { keeps_to_quota: quota == Quota::Applies, ..self.policy };
        self.queue(policy, collection, ops, Commit::start)
    }
}
