//! The calls that the archive makes of a store.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use bluestore::{
    Bytes, CollectionStat, Entry, ErrorKind, Placement, Query, Readable, Stat, Statfs, Store,
    Table, Transaction, Writable,
};
use parking_lot::Mutex;

use super::protocol::Part;
use crate::names::{Object, Selection};

type View<'a> = (Option<String>, Arc<dyn Readable + 'a>);

/// Reads of a collection see it at one moment, until the client makes a change or reads another.
pub(crate) struct Client<'a> {
    pub(crate) store: &'a dyn Writable,
    is_exclusive: bool,
    view: Mutex<Option<View<'a>>>,
}

impl<'a> Client<'a> {
    pub(crate) fn local(store: &'a Store) -> Self {
        Self::new(store, true)
    }

    pub(crate) fn new(store: &'a dyn Writable, is_exclusive: bool) -> Self {
        Self { store, is_exclusive, view: None.into() }
    }

    pub(crate) fn is_exclusive(&self) -> bool {
        self.is_exclusive
    }

    fn view(&self, collection: &str) -> bluestore::Result<Arc<dyn Readable + 'a>> {
        let mut view = self.view.lock();
        match &*view {
            Some((of, view)) if of.as_ref().is_none_or(|of| of == collection) => Ok(view.clone()),
            _ => Ok(view
                .insert((Some(collection.into()), self.store.stable_view(collection)?.into()))
                .1
                .clone()),
        }
    }

    fn writer(&self) -> &'a dyn Writable {
        self.view.lock().take_if(|(of, _)| of.is_some());
        self.store
    }

    pub(crate) fn collections(&self) -> Result<Vec<String>> {
        Ok(self.store.collections()?)
    }

    pub(crate) fn freeze(&self) -> Result<Vec<String>> {
        Ok(self.view.lock().insert((None, self.store.snapshot(None)?.into())).1.collections()?)
    }

    pub(crate) fn statfs(&self) -> Result<Statfs> {
        Ok(self.store.statfs()?)
    }

    pub(crate) fn stat_collection(&self, collection: &str) -> Result<CollectionStat> {
        Ok(self.view(collection)?.stat_collection(collection)?)
    }

    pub(crate) fn objects(&self, selection: &Selection) -> impl Iterator<Item = Result<Object>> {
        let (collection, prefix) = (&selection.collection, selection.prefix());
        let names = Query::all()
            .starting_at(prefix)
            .items(|query| self.view(collection)?.list(collection, query));
        let names =
            names.take_while(|name| name.as_ref().map_or(true, |name| name.starts_with(prefix)));
        names.map(|name| Ok(Object { collection: collection.clone(), name: name? }))
    }

    pub(crate) fn exists(&self, Object { collection, name }: &Object) -> Result<bool> {
        match self.view(collection) {
            Err(error) if matches!(error.kind(), ErrorKind::NoSuchCollection) => Ok(false),
            view => Ok(view?.exists(collection, name)?),
        }
    }

    pub(crate) fn stat(&self, Object { collection, name }: &Object) -> Result<Stat> {
        Ok(self.view(collection)?.stat(collection, name)?)
    }

    pub(crate) fn read(
        &self,
        Object { collection, name }: &Object,
        range: Range<u64>,
    ) -> Result<Bytes> {
        Ok(self.view(collection)?.read(collection, name, range.start, range.end - range.start)?)
    }

    pub(crate) fn extents(
        &self,
        Object { collection, name }: &Object,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        Ok(self.view(collection)?.extents(collection, name, range, limit)?)
    }

    pub(crate) fn placements(
        &self,
        Object { collection, name }: &Object,
        end: u64,
    ) -> impl Iterator<Item = Result<Placement>> {
        let mut next = Some(0);
        std::iter::from_fn(move || {
            let start = next.take()?;
            Some(
                match self
                    .view(collection)
                    .and_then(|it| it.placements(collection, name, start..end, 1024))
                {
                    Ok(page) => {
                        next = page.get(1023).map(|last| last.logical.end);
                        page.into_iter().map(Ok).collect()
                    }
                    Err(error) => vec![Err(error.into())],
                },
            )
        })
        .flatten()
    }

    pub(crate) fn entry(
        &self,
        Object { collection, name }: &Object,
        table: Table,
        key: &[u8],
    ) -> Result<Option<Bytes>> {
        Ok(self.view(collection)?.entry(collection, name, table, key)?)
    }

    pub(crate) fn entries(
        &self,
        Object { collection, name }: &Object,
        table: Table,
    ) -> impl Iterator<Item = Result<Entry>> {
        Query::all().items_from(move |query| {
            Ok(self.view(collection)?.entries(collection, name, table, query)?)
        })
    }

    pub(crate) fn omap_header(
        &self,
        Object { collection, name }: &Object,
    ) -> Result<Option<Bytes>> {
        Ok(self.view(collection)?.omap_get_header(collection, name)?)
    }

    pub(crate) fn submit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        Ok(self.writer().submit(collection, transaction).map(drop)?)
    }

    pub(crate) fn commit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        Ok(self.writer().commit(collection, transaction)?)
    }

    pub(crate) fn create_if_missing(&self, collection: &str) -> Result<()> {
        Ok(self.writer().create_collection_if_missing(collection)?)
    }

    pub(crate) fn upload(&self, object: &Object) -> Result<Upload<'_, 'a>> {
        Ok(Upload(self, self.writer().upload(&object.collection, &object.name)?.into()))
    }
}

pub(crate) struct Upload<'c, 'a>(&'c Client<'a>, Mutex<bluestore::Upload<'a>>);

impl Upload<'_, '_> {
    pub(crate) fn add(&self, part: Part) -> Result<()> {
        let (store, mut upload) = (self.0.writer(), self.1.lock());
        Ok(match part {
            Part::Data(data) => upload.append(data),
            Part::SparseData(data) => upload.append_sparse(data),
            Part::Hole(len) => upload.skip(len),
            Part::Clone(source, range) => upload.append_clone(
                &source.collection,
                source.name,
                range.start,
                range.end - range.start,
            ),
            Part::Duplicate { data, source: Object { collection, name }, offset } => {
                let (at, len) = (upload.size(), data.len() as u64);
                let mut clone = || -> bluestore::Result<bool> {
                    let version = store.version(&collection, &name)?;
                    if store.read(&collection, &name, offset, len)? != data {
                        return Ok(false);
                    }
                    upload.append_clone(&collection, &name, offset, len)?;
                    Ok(store.version(&collection, &name)? == version)
                };
                if clone().unwrap_or(false) { Ok(()) } else { upload.write_at(at, data) }
            }
            Part::Entry(table, key, value) => upload.set(table, key, value),
            Part::OmapHeader(header) => upload.omap_set_header(header),
        }?)
    }

    pub(crate) fn finish(self, name: &[u8]) -> Result<()> {
        let mut upload = self.1.into_inner();
        upload.rename(name)?;
        self.0.writer();
        Ok(upload.finish().map(drop)?)
    }
}
