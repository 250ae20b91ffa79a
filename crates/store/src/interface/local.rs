//! The traits, for a store of this process and for its snapshots.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{ObjectRequest, ReadReply, ReadRequest, Readable, Writable, WriteRequest};
use crate::format::keys::Id;
use crate::store::{Side, View, changed_ranges};
use crate::write::Quota;
use crate::{Commit, Error, ErrorKind, Read, Result, ScrubPosition, Snapshot, Store, Transaction};

/// A reply to a scrub ends with the step that reaches either.
const SCRUB_BYTES: u64 = 1 << 20;
const SCRUB_STEPS: usize = 1024;

impl Readable for Store {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        Ok(match request {
            ReadRequest::Collections => ReadReply::Collections(self.collections()?),
            ReadRequest::Statfs => ReadReply::Statfs(self.statfs()?),
            ReadRequest::Health => ReadReply::Health(self.health()),
            ReadRequest::Label => ReadReply::Label(self.label().clone().into()),
            ReadRequest::Sample => ReadReply::Sample(self.metrics().into()),
            ReadRequest::FreeExtents { from, limit } => {
                let is_before = |run: &Result<std::ops::Range<u64>>| {
                    run.as_ref().is_ok_and(|run| run.start < from)
                };
                let page = self.free_extents()?.skip_while(is_before).take(limit);
                ReadReply::Extents(page.collect::<Result<_>>()?)
            }
            ReadRequest::Scrub { from } => scrub(self, from)?,
            ReadRequest::Defrag { effort } => ReadReply::Defragged(self.defrag_step(effort)?),
            ReadRequest::Moment => ReadReply::Moment(self.moment(self.first_unused_id()?)),
            ReadRequest::UploadEquals { upload, name } => {
                let (collection, upload) = self.place_of_upload(upload)?;
                let both: &dyn Readable = &WithUpload(self.snapshot(&collection)?, upload);
                let first = both.diff((&collection, &name), (WithUpload::UPLOAD, &name)).next();
                ReadReply::Equal(first.transpose()?.is_none())
            }
            ReadRequest::Usage { collection } => ReadReply::Usage(self.usage(&collection)?),
            ReadRequest::Object { collection, name, request: ObjectRequest::FreedByRemoval } => {
                ReadReply::Bytes(self.freed_by_removal(&collection, name)?)
            }
            // It takes many looks at each object, which must all see the same.
            ReadRequest::ChangedRanges { ref base, ref object, .. } => {
                let names = BTreeSet::from([&base.0, &object.0]).into_iter();
                let snapshots =
                    names.map(|name| self.snapshot(name)).collect::<Result<Vec<_>>>()?;
                answer_from(&snapshots, &request)?
            }
            request => answer_in(&request, |collection| Ok(self.view(collection)))?,
        })
    }

    fn read_async(&self, collection: &str, name: &[u8], offset: u64, len: u64) -> Read {
        Store::read_async(self, collection, name, offset, len)
    }
}

/// It has its one collection.
impl Readable for Snapshot<'_> {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        answer_from(std::slice::from_ref(self), &request)
    }
}

/// They must be in the order of their names, as [`Store::snapshot_all`] gives them.
impl Readable for Vec<Snapshot<'_>> {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        answer_from(self, &request)
    }
}

/// A collection, and the hidden object of an upload into it.
#[derive(Debug)]
struct WithUpload<'a>(Snapshot<'a>, Id);

impl WithUpload<'_> {
    /// No collection has this name. Every object in it is the upload's.
    const UPLOAD: &'static str = "";
}

impl Readable for WithUpload<'_> {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        answer_in(&request, |collection| {
            Ok(self.0.view().of_hidden((collection == Self::UPLOAD).then_some(self.1)))
        })
    }
}

fn answer_from(snapshots: &[Snapshot<'_>], request: &ReadRequest) -> Result<ReadReply> {
    if let (ReadRequest::Moment, [first, ..]) = (request, snapshots) {
        return Ok(ReadReply::Moment(first.moment()));
    }
    if let ReadRequest::Collections = request {
        return Ok(ReadReply::Collections(
            snapshots.iter().map(|one| one.collection().to_owned()).collect(),
        ));
    }
    answer_in(request, |collection| {
        let found = snapshots.binary_search_by_key(&collection, Snapshot::collection);
        let missing = |_| Error::from(ErrorKind::NoSuchCollection).in_collection(collection);
        Ok(snapshots[found.map_err(missing)?].view())
    })
}

/// Answers a read of objects, whose collections `view_of` finds.
fn answer_in<'a>(
    request: &'a ReadRequest,
    view_of: impl Fn(&'a str) -> Result<View<'a>>,
) -> Result<ReadReply> {
    let (view, name, request) = match request {
        ReadRequest::StatCollection { collection } => {
            return view_of(collection)?.stat_collection().map(ReadReply::CollectionStat);
        }
        ReadRequest::List { collection, query } => {
            return view_of(collection)?.list(query).map(ReadReply::Names);
        }
        ReadRequest::Object { collection, name, request } => (view_of(collection)?, name, request),
        ReadRequest::ChangedRanges { base, object, offset } => {
            let [base, object] = [base, object]
                .map(|(collection, name)| view_of(collection).map(|view| Side { view, name }));
            return changed_ranges(base?, object?, *offset).map(ReadReply::ChangedRanges);
        }
        _ => return Err(no_device()),
    };
    match request.clone() {
        ObjectRequest::Stat => view.stat(name).map(ReadReply::Stat),
        ObjectRequest::Version => view.version(name).map(ReadReply::Version),
        ObjectRequest::Incarnation => view.incarnation(name).map(ReadReply::Incarnation),
        ObjectRequest::Read { offset, len } => view.read(name, offset, len).map(ReadReply::Data),
        ObjectRequest::Extents { range, limit } => {
            view.extents(name, range, limit).map(ReadReply::Extents)
        }
        ObjectRequest::Placements { range, limit } => {
            view.placements(name, range, limit).map(ReadReply::Placements)
        }
        ObjectRequest::Entry { table, key } => view.entry(name, table, &key).map(ReadReply::Value),
        ObjectRequest::Entries { table, query } => {
            view.entries(name, table, &query).map(ReadReply::Entries)
        }
        ObjectRequest::OmapHeader => view.omap_header(name).map(ReadReply::Value),
        ObjectRequest::Lineage => view.lineage(name).map(ReadReply::Lineage),
        ObjectRequest::FreedByRemoval => Err(no_device()),
    }
}

fn no_device() -> Error {
    ErrorKind::Unsupported("a snapshot has no device of its own: ask its store".into()).into()
}

fn scrub(store: &Store, mut position: ScrubPosition) -> Result<ReadReply> {
    let mut scrub = store.scrub().resuming_at(position.clone());
    let (mut steps, mut bytes) = (Vec::new(), 0u64);
    while bytes < SCRUB_BYTES && steps.len() < SCRUB_STEPS {
        match scrub.next() {
            Some(Ok(step)) => {
                bytes = bytes.saturating_add(step.range.end - step.range.start);
                steps.push(step);
                position.clone_from(scrub.position());
            }
            Some(Err(error)) if steps.is_empty() => return Err(error),
            // The next request meets the error again.
            _ => break,
        }
    }
    Ok(ReadReply::Scrubbed((steps, position)))
}

impl Writable for Store {
    fn execute(&self, request: WriteRequest) -> Result<Commit> {
        let durable = match request {
            WriteRequest::Submit { collection, transaction } => {
                return self.submit(&collection, &transaction);
            }
            WriteRequest::StartUpload { collection, upload, name } => {
                return self.start_upload(upload, collection, name, Quota::Applies);
            }
            WriteRequest::StartUploadPastQuota { collection, upload, name } => {
                return self.start_upload(upload, collection, name, Quota::Waived);
            }
            WriteRequest::Upload { upload, transaction } => {
                return self.continue_upload(upload, &transaction);
            }
            WriteRequest::FinishUpload { upload, name, size, .. } => {
                return self.finish_upload(upload, name, size);
            }
            WriteRequest::CloneUpload { upload, source } => {
                return self.clone_uploads(upload, [(source, None)]);
            }
            WriteRequest::CloneUploadRanges { upload, ranges } => {
                let ranges =
                    ranges.into_iter().map(|(source, range, to)| (source, Some((range, to))));
                return self.clone_uploads(upload, ranges);
            }
            WriteRequest::FinishUploads { uploads, removals, unchanged } => {
                self.finish_uploads(uploads, &removals, &unchanged)
            }
            WriteRequest::AbandonUpload { upload } => return self.abandon_upload(upload),
            WriteRequest::Commit { collection, transaction } => {
                self.commit(&collection, &transaction)
            }
            WriteRequest::Sync { collection } => self.sync(&collection),
            WriteRequest::MergeCollection { source, target } => {
                self.merge_collection(&source, &target)
            }
            WriteRequest::Compact => self.compact(),
        };
        durable.map(|()| Commit::done(None))
    }

    fn submit(&self, collection: &str, transaction: &Transaction) -> Result<Commit> {
        Store::submit(self, collection, transaction)
    }

    fn commit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        Store::commit(self, collection, transaction)
    }

    fn snapshot(&self, collection: Option<&str>) -> Result<Box<dyn Readable + '_>> {
        Ok(match collection {
            Some(collection) => Box::new(Store::snapshot(self, collection)?),
            None => Box::new(self.snapshot_all()?),
        })
    }

    fn snapshot_owned(self: Arc<Self>, collection: Option<&str>) -> Result<Box<dyn Readable>> {
        Ok(match collection {
            Some(collection) => Box::new(Store::snapshot_owned(&self, collection)?),
            None => Box::new(self.snapshot_all_owned()?),
        })
    }
}
