//! Reading a state, or a snapshot of one, as its users see it.

use std::ops::Range;

use bluestore::{
    Bytes, CollectionStat, Incarnation, ObjectRequest, Page, Placement, Query, ReadReply,
    ReadRequest, Readable, RemoteCause, Table,
};
use serde::de::DeserializeOwned;

use super::names::{self, COLLECTIONS, INCARNATIONS};
use super::refusal::{ApplyError, no_such_collection};
use crate::error::{Error, ErrorKind};
use crate::model::limits::{MAX_EXTENTS, MAX_PAYLOAD, at_most};
use crate::model::{GroupRead, LogIndex, decode};

pub(super) const TABLES: [Table; 2] = [Table::Attributes, Table::Omap];

const RUNS_AT_A_TIME: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) store: &'a dyn Readable,
    /// The state's collection.
    pub(super) state: &'a str,
}

pub(crate) enum Answer {
    Reply(ReadReply),
    /// The object with this stored name has no incarnation yet.
    Unidentified(Bytes),
}

impl View<'_> {
    /// Entries are applied meanwhile, so each answer comes from one call of the store. Checking the
    /// collection before does no harm, since it is empty when it goes.
    pub(super) fn read(self, request: GroupRead) -> Result<Answer, ApplyError> {
        Ok(Answer::Reply(match request {
            GroupRead::Collections(query) => {
                ReadReply::Entries(self.store.omap_list(self.state, COLLECTIONS, &query)?)
            }
            GroupRead::Objects(ReadRequest::StatCollection { collection }) => {
                self.require_collection(&collection)?;
                let mut stat = CollectionStat::default();
                stat.quota = self.quota(&collection)?;
                ReadReply::CollectionStat(stat)
            }
            GroupRead::Objects(ReadRequest::ChangedRanges { base, object, offset }) => {
                let [base, object] = [base, object].map(|(collection, name)| {
                    self.require_collection(&collection)?;
                    Ok::<_, ApplyError>((self.state.to_owned(), names::object(&collection, &name)?))
                });
                self.store.answer(ReadRequest::ChangedRanges {
                    base: base?,
                    object: object?,
                    offset,
                })?
            }
            GroupRead::Objects(ReadRequest::List { collection, query }) => {
                self.require_collection(&collection)?;
                ReadReply::Names(self.list(&collection, &query)?)
            }
            GroupRead::Objects(ReadRequest::Object { collection, name, request }) => {
                let read = |request| self.read_object(names::object(&collection, &name)?, request);
                // An object shows that its collection exists, which saves looking that up.
                if matches!(request, ObjectRequest::Read { .. })
                    && let answer @ (Ok(_) | Err(ApplyError::Failed(_))) = read(request.clone())
                {
                    return answer;
                }
                self.require_collection(&collection)?;
                return read(request);
            }
            GroupRead::Objects(_) => return Err(Error::needs_one_store().into()),
        }))
    }

    /// The store answers, within what one message holds.
    fn read_object(self, object: Bytes, mut request: ObjectRequest) -> Result<Answer, ApplyError> {
        match &mut request {
            ObjectRequest::Read { len, .. } => *len = (*len).min(MAX_PAYLOAD + 1),
            ObjectRequest::Extents { limit, .. } => *limit = (*limit).min(MAX_EXTENTS + 1),
            // Each replica's store has its own.
            ObjectRequest::Placements { .. }
            | ObjectRequest::Lineage
            | ObjectRequest::FreedByRemoval => {
                return Err(Error::needs_one_store().into());
            }
            ObjectRequest::Incarnation => return self.read_incarnation(object),
            _ => {}
        }
        let reply = self.store.answer(request.of(self.state, object))?;
        match &reply {
            ReadReply::Data(data) => {
                at_most(MAX_PAYLOAD, data.len() as u64, "bytes or more in one read")?;
            }
            ReadReply::Extents(extents) => {
                at_most(MAX_EXTENTS as u64, extents.len() as u64, "extents or more in one reply")?;
            }
            _ => {}
        }
        Ok(Answer::Reply(reply))
    }

    fn read_incarnation(self, object: Bytes) -> Result<Answer, ApplyError> {
        if let Some(index) = self.incarnation(&object)? {
            return Ok(Answer::Reply(ReadReply::Incarnation(Incarnation::from_caller(index))));
        }
        Ok(self.store.stat(self.state, &object).map(|_| Answer::Unidentified(object))?)
    }

    /// `None` if the object is missing, or has none yet.
    pub(super) fn incarnation(self, object: &[u8]) -> bluestore::Result<Option<LogIndex>> {
        if !self.store.exists(self.state, INCARNATIONS)? {
            return Ok(None);
        }
        let row = self.store.omap_get(self.state, INCARNATIONS, object)?;
        row.map(|bytes| decode_row(&bytes)).transpose()
    }

    pub(super) fn quota(self, collection: &str) -> bluestore::Result<Option<u64>> {
        let row = self.store.omap_get(self.state, COLLECTIONS, collection)?;
        row.filter(|row| !row.is_empty()).map(|row| decode_row(&row)).transpose()
    }

    pub(super) fn list(self, collection: &str, query: &Query) -> bluestore::Result<Page<Vec<u8>>> {
        names::list(collection, query, |query| self.store.list(self.state, query))
    }

    pub(super) fn has_collection(self, collection: &str) -> Result<bool, ApplyError> {
        names::check_collection(collection)?;
        Ok(self.store.omap_get(self.state, COLLECTIONS, collection)?.is_some())
    }

    pub(super) fn require_collection(self, collection: &str) -> Result<(), ApplyError> {
        if self.has_collection(collection)? {
            Ok(())
        } else {
            Err(no_such_collection(collection).into())
        }
    }

    pub(super) fn require_upload(self, hidden: &[u8]) -> Result<(), ApplyError> {
        let gone = "the upload has been abandoned: it was idle for too long (`upload_timeout_s`), or its \
                    collection was removed";
        if self.store.exists(self.state, hidden)? {
            Ok(())
        } else {
            Err(ErrorKind::NoSuchObject.because(gone).into())
        }
    }
}

/// Walks through the objects as they are stored.
impl<'a> View<'a> {
    /// All that hold the group's data, from `first` on.
    pub(super) fn contents(
        self,
        first: &[u8],
    ) -> impl Iterator<Item = bluestore::Result<Bytes>> + use<'a> {
        let all =
            Query::all().starting_at(first).items(move |query| self.store.list(self.state, query));
        all.filter(|it| it.as_ref().map_or(true, |name| names::is_content(name)))
            .map(|name| name.map(Bytes::from))
    }

    pub(super) fn entries(
        self,
        object: &'a [u8],
        table: Table,
    ) -> impl Iterator<Item = bluestore::Result<bluestore::Entry>> {
        Query::all().items(move |query| self.store.entries(self.state, object, table, query))
    }

    pub(super) fn each_extent<E: From<bluestore::Error>>(
        self,
        object: &[u8],
        range: Range<u64>,
        each: impl FnMut(Range<u64>) -> Result<(), E>,
    ) -> Result<(), E> {
        let fetch = |rest| self.store.extents(self.state, object, rest, RUNS_AT_A_TIME);
        each_run(range, fetch, |run| run.end, each)
    }

    pub(super) fn each_placement(
        self,
        object: &[u8],
        range: Range<u64>,
        mut each: impl FnMut(Placement),
    ) -> bluestore::Result<()> {
        let fetch = |rest| self.store.placements(self.state, object, rest, RUNS_AT_A_TIME);
        each_run(
            range,
            fetch,
            |run| run.logical.end,
            |run| {
                each(run);
                Ok(())
            },
        )
    }
}

fn each_run<T, E: From<bluestore::Error>>(
    mut range: Range<u64>,
    fetch: impl Fn(Range<u64>) -> bluestore::Result<Vec<T>>,
    end_of: fn(&T) -> u64,
    mut each: impl FnMut(T) -> Result<(), E>,
) -> Result<(), E> {
    while !range.is_empty() {
        let runs = fetch(range.clone())?;
        range.start = runs.get(RUNS_AT_A_TIME - 1).map_or(range.end, end_of);
        runs.into_iter().try_for_each(&mut each)?;
    }
    Ok(())
}

fn decode_row<T: DeserializeOwned>(row: &[u8]) -> bluestore::Result<T> {
    decode(row).map_err(|error| RemoteCause::Damage.because(error).into())
}
