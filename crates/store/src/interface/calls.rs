//! The typed calls. Each sends a request, and takes the value out of the reply.

use std::ops::Range;

use bytes::Bytes;

use super::{ObjectRequest, ReadReply, ReadRequest, Readable, Sample, Writable, WriteRequest};
use crate::read::items_of_pages;
use crate::store::exists;
use crate::{
    ChangedRange, CollectionStat, CollectionUsage, Entry, Error, ErrorKind, Incarnation, Label,
    Lineage, Moment, Page, Placement, Query, RemoteCause, Result, ScrubPosition, Scrubbed, Stat,
    Statfs, Table, Transaction, Version,
};

/// A store finds each page by passing over those before it, so they are large.
const FREE_EXTENTS_AT_A_TIME: usize = 1 << 20;

/// What `reply` holds, which must be of this variant.
macro_rules! expect {
    ($variant:ident, $reply:expr) => {
        match $reply {
            ReadReply::$variant(value) => Ok(value),
            _ => Err(wrong_reply()),
        }
    };
}

fn wrong_reply() -> Error {
    RemoteCause::Other.because("the reply is not that of the request").into()
}

impl ReadReply {
    pub(super) fn into_data(self) -> Result<Bytes> {
        expect!(Data, self)
    }

    pub(super) fn into_equal(self) -> Result<bool> {
        expect!(Equal, self)
    }
}

/// Each is the call of [`Store`](crate::Store) that has its name.
impl dyn Readable + '_ {
    /// The names of all collections, in order.
    pub fn collections(&self) -> Result<Vec<String>> {
        expect!(Collections, self.answer(ReadRequest::Collections)?)
    }

    /// How far the store has come, or had when this snapshot was taken.
    pub fn moment(&self) -> Result<Moment> {
        expect!(Moment, self.answer(ReadRequest::Moment)?)
    }

    /// A collection's settings.
    pub fn stat_collection(&self, collection: &str) -> Result<CollectionStat> {
        let collection = collection.to_owned();
        expect!(CollectionStat, self.answer(ReadRequest::StatCollection { collection })?)
    }

    /// A page of the names of a collection's objects, in byte order.
    pub fn list(&self, collection: &str, query: &Query) -> Result<Page<Vec<u8>>> {
        let (collection, query) = (collection.to_owned(), query.clone());
        expect!(Names, self.answer(ReadRequest::List { collection, query })?)
    }

    /// An object's size.
    pub fn stat(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Stat> {
        expect!(Stat, self.answer(ObjectRequest::Stat.of(collection, name))?)
    }

    /// Whether the object exists. In a missing collection none does.
    pub fn exists(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<bool> {
        exists(self.stat(collection, name))
    }

    /// The object's version, whether or not it exists.
    pub fn version(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Version> {
        expect!(Version, self.answer(ObjectRequest::Version.of(collection, name))?)
    }

    /// Which object has this name.
    pub fn incarnation(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Incarnation> {
        expect!(Incarnation, self.answer(ObjectRequest::Incarnation.of(collection, name))?)
    }

    /// Reads up to `len` bytes: fewer only at the object's end. Holes read as zeros.
    pub fn read(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Result<Bytes> {
        self.answer(ObjectRequest::Read { offset, len }.of(collection, name))?.into_data()
    }

    /// The first `limit` runs of data within `range`, in order.
    pub fn extents(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        expect!(Extents, self.answer(ObjectRequest::Extents { range, limit }.of(collection, name))?)
    }

    /// Like `extents`, and says where on the device each run is.
    pub fn placements(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Placement>> {
        let request = ObjectRequest::Placements { range, limit };
        expect!(Placements, self.answer(request.of(collection, name))?)
    }

    /// How the object is related to others. `None` if it has never shared space.
    pub fn lineage(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Option<Lineage>> {
        expect!(Lineage, self.answer(ObjectRequest::Lineage.of(collection, name))?)
    }

    /// The ranges of a [`diff`](crate::Store::diff), in order. An error is the last item.
    pub fn changed_ranges<'a>(
        &'a self,
        base: (&str, &[u8]),
        object: (&str, &[u8]),
    ) -> impl Iterator<Item = Result<ChangedRange>> + use<'a> {
        let [base, object] = [base, object]
            .map(|(collection, name)| (collection.to_owned(), Bytes::copy_from_slice(name)));
        let store: &'a dyn Readable = self;
        let pages = items_of_pages(0, move |offset| {
            let request =
                ReadRequest::ChangedRanges { base: base.clone(), object: object.clone(), offset };
            expect!(ChangedRanges, store.answer(request)?)
        });
        let mut pages = pages.peekable();
        std::iter::from_fn(move || {
            let mut first = pages.next()?;
            if let Ok(first) = &mut first {
                while pages.next_if(|next| next.as_ref().is_ok_and(|it| first.absorb(it))).is_some()
                {
                }
            }
            Some(first)
        })
    }

    /// One value of either table.
    pub fn entry(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        table: Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        let request = ObjectRequest::Entry { table, key: Bytes::copy_from_slice(key.as_ref()) };
        expect!(Value, self.answer(request.of(collection, name))?)
    }

    /// A page of either table, in byte order.
    pub fn entries(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        table: Table,
        query: &Query,
    ) -> Result<Page<Entry>> {
        let request = ObjectRequest::Entries { table, query: query.clone() };
        expect!(Entries, self.answer(request.of(collection, name))?)
    }

    /// One attribute.
    pub fn attr_get(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        self.entry(collection, name, Table::Attributes, key)
    }

    /// A page of the attributes.
    pub fn attr_list(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        query: &Query,
    ) -> Result<Page<Entry>> {
        self.entries(collection, name, Table::Attributes, query)
    }

    /// One value of the omap.
    pub fn omap_get(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        self.entry(collection, name, Table::Omap, key)
    }

    /// A page of the omap.
    pub fn omap_list(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        query: &Query,
    ) -> Result<Page<Entry>> {
        self.entries(collection, name, Table::Omap, query)
    }

    /// The omap's header.
    pub fn omap_get_header(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>> {
        expect!(Value, self.answer(ObjectRequest::OmapHeader.of(collection, name))?)
    }
}

/// These are about one whole store, so a snapshot has none of them, and a cluster only
/// `usage`.
impl dyn Readable + '_ {
    /// The use of space.
    pub fn statfs(&self) -> Result<Statfs> {
        expect!(Statfs, self.answer(ReadRequest::Statfs)?)
    }

    /// What a collection uses.
    pub fn usage(&self, collection: &str) -> Result<CollectionUsage> {
        expect!(Usage, self.answer(ReadRequest::Usage { collection: collection.to_owned() })?)
    }

    /// How many bytes the removal of an object would free.
    pub fn freed_by_removal(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<u64> {
        expect!(Bytes, self.answer(ObjectRequest::FreedByRemoval.of(collection, name))?)
    }

    /// The device's label.
    pub fn label(&self) -> Result<Label> {
        expect!(Label, self.answer(ReadRequest::Label)?).map(|label| *label)
    }

    /// What is [wrong](crate::Store::health) with the store.
    pub fn health(&self) -> Result<crate::Health> {
        expect!(Health, self.answer(ReadRequest::Health)?)
    }

    /// See [`Store::defrag_step`](crate::Store::defrag_step).
    pub fn defrag_step(&self, effort: crate::DefragEffort) -> Result<crate::Defragged> {
        expect!(Defragged, self.answer(ReadRequest::Defrag { effort })?)
    }

    /// The store's counters and latencies.
    pub fn sample(&self) -> Result<Sample> {
        expect!(Sample, self.answer(ReadRequest::Sample)?)
    }

    /// The free runs of the device, in order. An error is the last item.
    pub fn free_extents(&self) -> impl Iterator<Item = Result<Range<u64>>> {
        items_of_pages(0, |from| {
            let limit = FREE_EXTENTS_AT_A_TIME;
            let page = expect!(Extents, self.answer(ReadRequest::FreeExtents { from, limit })?)?;
            let next = page.get(limit - 1).map(|last| last.end);
            Ok((page, next))
        })
    }

    /// The steps of a [scrub](crate::Store::scrub) of all data and metadata. An error is the last item.
    pub fn scrub(&self) -> impl Iterator<Item = Result<Scrubbed>> {
        items_of_pages(ScrubPosition::default(), |from| {
            let (steps, next) = expect!(Scrubbed, self.answer(ReadRequest::Scrub { from })?)?;
            let next = (!steps.is_empty()).then_some(next);
            Ok((steps, next))
        })
    }
}

impl dyn Writable + '_ {
    /// Waits until all that has been read of a collection, or submitted to it, is durable.
    pub fn sync(&self, collection: &str) -> Result<()> {
        self.execute(WriteRequest::Sync { collection: collection.to_owned() })?.wait()
    }

    /// Creates a collection unless it exists. The next commit to it makes that durable.
    pub fn create_collection_if_missing(&self, collection: &str) -> Result<()> {
        // A store that is read-only refuses even to try.
        if self.stat_collection(collection).is_ok() {
            return Ok(());
        }
        match self.submit(collection, Transaction::new().create_collection()) {
            Err(error) if matches!(error.kind(), ErrorKind::CollectionExists) => Ok(()),
            created => created.map(drop),
        }
    }

    /// See [`Store::merge_collection`](crate::Store::merge_collection).
    pub fn merge_collection(&self, source: &str, target: &str) -> Result<()> {
        let (source, target) = (source.to_owned(), target.to_owned());
        self.execute(WriteRequest::MergeCollection { source, target })?.wait()
    }

    /// See [`Store::compact`](crate::Store::compact).
    pub fn compact(&self) -> Result<()> {
        self.execute(WriteRequest::Compact)?.wait()
    }
}
