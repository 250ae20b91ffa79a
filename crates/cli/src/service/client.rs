//! The calls that a command makes of its store. Most are named for the library's.

use std::num::NonZeroU64;
use std::ops::Range;

use anyhow::{Result, bail};
use bluestore::{
    Bytes, CollectionStat, Entry, Placement, Query, Scrubbed, Stat, Statfs, Store, Transaction,
};
use parking_lot::Mutex;

use super::cluster_session::ClusterSession;
use super::protocol::{Change, Look, Part, Reply, Request, Sample};
use super::session::Session;
use super::socket::Connection;
use crate::names::{Object, Selection, Table};

const PLACEMENTS_AT_A_TIME: usize = 1024;

/// Reads of a collection see it at one moment, until the client makes a change or reads another.
/// In a cluster that holds for each object instead: reading one that has changed is an error.
pub(crate) struct Client<'a>(Mutex<Link<'a>>);

enum Link<'a> {
    Local(Box<Session<'a>>),
    Served(Connection),
    Cluster(Box<ClusterSession<'a>>),
}

/// What `reply` holds, which must be of this variant.
macro_rules! expect {
    ($variant:ident, $reply:expr) => {
        match $reply? {
            Reply::$variant(value) => Ok(value),
            _ => bail!("the store's server has answered another question"),
        }
    };
}

impl<'a> Client<'a> {
    pub(crate) fn local(store: &'a Store) -> Self {
        Self(Link::Local(Session::new(store, false).into()).into())
    }

    /// The connection has opened a session.
    pub(crate) fn served(connection: Connection) -> Self {
        Self(Link::Served(connection).into())
    }

    pub(crate) fn of_cluster(cluster: &'a bluestore_replica::Client, read_only: bool) -> Self {
        Self(Link::Cluster(ClusterSession::new(cluster, read_only).into()).into())
    }

    /// Whether nobody else can change the store.
    pub(crate) fn is_exclusive(&self) -> bool {
        matches!(*self.0.lock(), Link::Local(_))
    }

    fn call(&self, request: Request) -> Result<Reply> {
        match &mut *self.0.lock() {
            Link::Local(session) => session.handle(request),
            Link::Served(connection) => connection.ask(&request),
            Link::Cluster(session) => session.handle(request),
        }
    }

    fn look(&self, object: &Object, look: impl FnOnce(Vec<u8>) -> Look) -> Result<Reply> {
        self.call(Request::Look(object.collection.clone(), look(object.name.clone())))
    }

    fn change(&self, change: Change) -> Result<()> {
        self.call(Request::Change(change)).map(drop)
    }

    pub(crate) fn collections(&self) -> Result<Vec<String>> {
        expect!(Collections, self.call(Request::Collections))
    }

    /// Makes all later reads see the store as it is now, and returns its collections.
    pub(crate) fn freeze(&self) -> Result<Vec<String>> {
        expect!(Collections, self.call(Request::Freeze))
    }

    pub(crate) fn statfs(&self) -> Result<Statfs> {
        expect!(Statfs, self.call(Request::Statfs))
    }

    pub(crate) fn sample(&self) -> Result<Sample> {
        expect!(Sample, self.call(Request::Sample))
    }

    pub(crate) fn stat_collection(&self, collection: &str) -> Result<CollectionStat> {
        expect!(CollectionStat, self.call(Request::Look(collection.into(), Look::StatCollection)))
    }

    /// The selected objects, in order.
    pub(crate) fn objects(&self, selection: &Selection) -> impl Iterator<Item = Result<Object>> {
        let (collection, prefix) = (&selection.collection, selection.prefix());
        let names = Query::all().starting_at(prefix).items_from(|query| {
            expect!(Names, self.call(Request::Look(collection.clone(), Look::List(query.clone()))))
        });
        let names =
            names.take_while(|name| name.as_ref().map_or(true, |name| name.starts_with(prefix)));
        names.map(|name| Ok(Object { collection: collection.clone(), name: name? }))
    }

    pub(crate) fn exists(&self, object: &Object) -> Result<bool> {
        expect!(Exists, self.look(object, Look::Exists))
    }

    pub(crate) fn stat(&self, object: &Object) -> Result<Stat> {
        expect!(Stat, self.look(object, Look::Stat))
    }

    pub(crate) fn read(&self, object: &Object, range: Range<u64>) -> Result<Bytes> {
        expect!(Data, self.look(object, |name| Look::Read { name, range }))
    }

    pub(crate) fn extents(
        &self,
        object: &Object,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        expect!(Extents, self.look(object, |name| Look::Extents { name, range, limit }))
    }

    /// The object's runs before `end`, in order.
    pub(crate) fn placements(
        &self,
        object: &Object,
        end: u64,
    ) -> impl Iterator<Item = Result<Placement>> {
        paged(0, move |start| {
            let look =
                |name| Look::Placements { name, range: start..end, limit: PLACEMENTS_AT_A_TIME };
            let page: Result<Vec<Placement>> = expect!(Placements, self.look(object, look));
            let page = page?;
            let next = page.get(PLACEMENTS_AT_A_TIME - 1).map(|last| last.logical.end);
            Ok((page, next))
        })
    }

    pub(crate) fn entry(&self, object: &Object, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        expect!(Value, self.look(object, |name| Look::Entry { name, table, key: key.into() }))
    }

    pub(crate) fn entries(
        &self,
        object: &Object,
        table: Table,
    ) -> impl Iterator<Item = Result<Entry>> {
        Query::all().items_from(move |query| {
            let query = query.clone();
            expect!(Entries, self.look(object, |name| Look::Entries { name, table, query }))
        })
    }

    pub(crate) fn omap_header(&self, object: &Object) -> Result<Option<Bytes>> {
        expect!(Value, self.look(object, Look::OmapHeader))
    }

    /// It is durable with the next [`commit`](Self::commit) to the collection.
    pub(crate) fn submit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        self.change(Change::Submit(collection.into(), transaction.clone()))
    }

    pub(crate) fn commit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        self.change(Change::Commit(collection.into(), transaction.clone()))
    }

    /// The collection is durable with the next commit to it.
    pub(crate) fn create_if_missing(&self, collection: &str) -> Result<()> {
        self.change(Change::CreateIfMissing(collection.into()))
    }

    /// Only one at a time.
    pub(crate) fn upload(&self, object: &Object) -> Result<Upload<'_, 'a>> {
        self.change(Change::StartUpload(object.clone())).map(|()| Upload(self))
    }

    pub(crate) fn scrub(
        &self,
        bytes_per_second: Option<NonZeroU64>,
    ) -> Result<impl Iterator<Item = Result<Scrubbed>>> {
        self.call(Request::StartScrub { bytes_per_second })?;
        let step = || expect!(Scrubbed, self.call(Request::ScrubStep));
        Ok(std::iter::from_fn(move || step().transpose()))
    }
}

/// The items of all pages. `fetch` gives one page, and where the next starts. An error is the last.
fn paged<C, T>(
    first: C,
    fetch: impl Fn(C) -> Result<(Vec<T>, Option<C>)>,
) -> impl Iterator<Item = Result<T>> {
    let mut next = Some(first);
    let pages = std::iter::from_fn(move || {
        Some(fetch(next.take()?).map(|(items, following)| {
            next = following;
            items
        }))
    });
    pages.flat_map(|page| match page {
        Ok(items) => items.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(error)],
    })
}

/// An object that appears whole when this is finished, and not at all if it is dropped.
pub(crate) struct Upload<'c, 'a>(&'c Client<'a>);

impl Upload<'_, '_> {
    pub(crate) fn add(&self, part: Part) -> Result<()> {
        self.0.change(Change::Upload(part))
    }

    /// The object is durable with the next commit to its collection.
    pub(crate) fn finish(self, name: &[u8]) -> Result<()> {
        self.0.change(Change::FinishUpload { name: name.into() })
    }
}

impl Drop for Upload<'_, '_> {
    fn drop(&mut self) {
        // If the server is gone, so is the upload.
        drop(self.0.change(Change::AbandonUpload));
    }
}
