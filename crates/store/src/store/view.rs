//! The reads that a store and a snapshot share.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Store;
use crate::collection::{Against, Collection, Holds, RowChanges, SnapshotRows};
use crate::format::accounts::Account;
use crate::format::codec;
use crate::format::keys::{Id, Key, ONODES, Table};
use crate::format::records::{CollectionRecord, Onode};
use crate::read::{self, Call, DataRead, Fetched, Lookup};
use crate::{
    Compression, Entry, ErrorKind, FreezeId, Incarnation, Limit, Page, Placement, Query, Result,
    Version,
};

/// Whether an object exists, given its `stat`. In a missing collection none does.
pub(crate) fn exists(stat: Result<Stat>) -> Result<bool> {
    stat.map(|_| true).or_else(|error| match error.kind() {
        ErrorKind::NoSuchObject | ErrorKind::NoSuchCollection => Ok(false),
        _ => Err(error),
    })
}

/// What there is to know of an object without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stat {
    /// Its length in bytes.
    pub size: u64,
    /// How many of them are not in holes.
    pub stored: u64,
    /// See [`Store::version`].
    pub version: Version,
    /// `None` unless it is [frozen](crate::Transaction::freeze).
    pub frozen: Option<FreezeId>,
}

/// How an object that has shared space is related to others of its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lineage {
    /// A number that all objects have with which it may share space.
    pub family: u64,
    /// A number of its own. Later objects have greater ones.
    pub id: u64,
    /// The `id` of the object that it is a clone of, which may be gone.
    pub origin: Option<u64>,
}

/// A collection's settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CollectionStat {
    /// How its new data is compressed. `None` follows the store.
    pub compression: Option<Compression>,
    /// See [`Transaction::set_quota`](crate::Transaction::set_quota).
    pub quota: Option<u64>,
}

/// One collection, as it is now or as a snapshot has it.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(super) store: &'a Store,
    pub(super) collection: &'a str,
    pub(super) old_rows: Option<&'a SnapshotRows>,
    /// The hidden object that every name stands for.
    pub(super) hidden: Option<Id>,
}

impl<'a> View<'a> {
    pub(crate) fn of_hidden(self, hidden: Option<Id>) -> Self {
        Self { hidden, ..self }
    }

    pub(super) fn call(self, operation: &'static str, name: &'a [u8]) -> Call<'a> {
        Call::new(operation, self.collection, name)
    }

    pub(crate) fn read(self, name: &[u8], offset: u64, len: u64) -> Result<Bytes> {
        let _reading = self.old_rows.map(SnapshotRows::begin_read);
        let read = self.plan_read(name, offset, len)?.run(&self.store.shared.storage);
        read.map_err(|error| self.call("read", name).blame(error))
    }

    pub(super) fn plan_read(self, name: &[u8], offset: u64, len: u64) -> Result<DataRead> {
        self.with_object("read", name, |lookup, onode, collection| {
            let range = offset..offset.saturating_add(len);
            DataRead::plan(lookup, onode, range, collection.sequencer())
        })
    }

    pub(crate) fn extents(
        self,
        name: &[u8],
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        self.with_object("extents", name, |lookup, onode, _| {
            read::extents(lookup, onode, &range, limit)
        })
    }

    pub(crate) fn placements(
        self,
        name: &[u8],
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Placement>> {
        self.with_object("placements", name, |lookup, onode, _| {
            read::placements(lookup, onode, &range, limit)
        })
    }

    pub(crate) fn stat_collection(self) -> Result<CollectionStat> {
        let stat = self.look(|_| false, |_, record, _| Ok(CollectionStat::of(record)));
        stat.map_err(|error| error.during("stat_collection").in_collection(self.collection))
    }

    pub(crate) fn list(self, query: &Query) -> Result<Page<Vec<u8>>> {
        self.prepare_scan();
        let page = self.look(
            |holds| holds.are_against(Against::Listers),
            |lookup, record, _| {
                query.page(lookup, Key::all_of(ONODES, record.id.0), |(name, _)| name)
            },
        );
        page.map_err(|error| error.during("list").in_collection(self.collection))
    }

    pub(crate) fn stat(self, name: &[u8]) -> Result<Stat> {
        self.with_object("stat", name, |_, onode, _| {
            Ok(Stat {
                size: onode.size,
                stored: onode.stored,
                version: onode.version,
                frozen: onode.frozen,
            })
        })
    }

    pub(crate) fn version(self, name: &[u8]) -> Result<Version> {
        self.with_key("version", name, |lookup, key, _| {
            Ok(lookup.onode(key)?.map_or(Version::ABSENT, |onode| onode.version))
        })
    }

    pub(crate) fn incarnation(self, name: &[u8]) -> Result<Incarnation> {
        self.with_object("incarnation", name, |_, onode, _| Ok(Incarnation::of(onode.id)))
    }

    pub(crate) fn lineage(self, name: &[u8]) -> Result<Option<Lineage>> {
        let (id, kin) =
            self.with_object("lineage", name, |_, onode, _| Ok((onode.id, onode.kin)))?;
        let Some(kin) = kin else { return Ok(None) };
        // A snapshot may outlive the account.
        let account = self.store.shared.claims.peek(&Key::account(kin.account))?;
        let family = account.and_then(|row| codec::decode::<Account>(&row)).map(|it| it.family.0);
        let origin = kin.origin.map(|origin| origin.0.0.get());
        Ok(Some(Lineage {
            family: family.unwrap_or(kin.account.0).0.get(),
            id: id.0.0.get(),
            origin,
        }))
    }

    pub(crate) fn entry(self, name: &[u8], table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        let operation = if table == Table::Omap { "omap_get" } else { "attr_get" };
        self.with_object(operation, name, |lookup, onode, _| {
            table.key_limit().measure(key)?;
            lookup.row(&Key::entry(onode.id, table, key))
        })
    }

    pub(crate) fn entries(self, name: &[u8], table: Table, query: &Query) -> Result<Page<Entry>> {
        self.prepare_scan();
        let operation = if table == Table::Omap { "omap_list" } else { "attr_list" };
        self.with_object(operation, name, |lookup, onode, _| {
            let all = Key::entry(onode.id, table, &[])..table.rows(onode.id).end;
            query.page(lookup, all, |entry| entry)
        })
    }

    pub(crate) fn omap_header(self, name: &[u8]) -> Result<Option<Bytes>> {
        self.with_object("omap_get_header", name, |lookup, onode, _| {
            lookup.row(&Key::omap_header(onode.id))
        })
    }

    /// A scan steps over each removed row that is still in flight. Writers retire those as they
    /// go, but after the last write only the trimmer would.
    fn prepare_scan(self) {
        if let Ok(collection) = self.store.shared.collections.get(self.collection) {
            drop(collection.try_retire(self.store.shared.storage.caches(), Duration::ZERO));
        }
    }

    pub(super) fn with_object<T>(
        self,
        operation: &'static str,
        name: &[u8],
        look: impl Fn(Lookup<'_>, &Onode, &Collection) -> Result<T>,
    ) -> Result<T> {
        self.with_key(operation, name, |lookup, key, collection| {
            look(lookup, &lookup.onode(key)?.ok_or(ErrorKind::NoSuchObject)?, collection)
        })
    }

    /// `look` gets the key of the object's onode, whether or not there is one.
    pub(super) fn with_key<T>(
        self,
        operation: &'static str,
        name: &[u8],
        look: impl Fn(Lookup<'_>, &Key, &Collection) -> Result<T>,
    ) -> Result<T> {
        let found = self.look(
            |holds| holds.is_unreadable(name),
            |lookup, record, collection| {
                Limit::ObjectName.measure(name)?;
                let hidden = self.hidden.map(|id| Key::upload(record.id, id));
                look(lookup, &hidden.unwrap_or_else(|| Key::onode(record.id, name)), collection)
            },
        );
        found.map_err(|error| self.call(operation, name).blame(error))
    }

    /// Runs `look` under the collection's lock, again and again until it has [all rows](Fetched).
    fn look<T>(
        self,
        is_in_the_way: impl Fn(&Holds) -> bool,
        look: impl Fn(Lookup<'_>, CollectionRecord, &Collection) -> Result<T>,
    ) -> Result<T> {
        let shared = &self.store.shared;
        let collection = match self.old_rows {
            Some(old_rows) => old_rows.collection().clone(),
            None => shared.collections.get(self.collection)?,
        };
        let look_at = |now: Lookup<'_>| match self.old_rows {
            Some(old) => old.with_saved(|saved| look(now.under(saved), old.record(), &collection)),
            None => look(now, now.collection()?, &collection),
        };
        let (mut fetched, mut retired, nothing) = (Fetched::default(), None, RowChanges::default());
        loop {
            // A snapshot has saved all that is changed under a hold.
            let in_flight =
                collection.in_flight_unless(|it| self.old_rows.is_none() && is_in_the_way(it));
            // What a poisoned store has in flight will never be committed.
            shared.engine.check()?;
            if retired.take_if(|retired| !in_flight.covers(retired)).is_some() {
                fetched.restart();
            }
            let (now, newer) = (shared.lookup(&in_flight), retired.as_ref().map(|it| it.lock()));
            let outcome = look_at(now.in_memory(newer.as_deref().unwrap_or(&nothing), &fetched));
            if fetched.is_complete() {
                fetched.count_hits(&shared.storage);
                return outcome;
            }
            if fetched.is_exhausted() {
                return look_at(now);
            }
            drop((outcome, newer));
            retired.get_or_insert_with(|| in_flight.start_fetch());
            drop(in_flight);
            fetched.fetch(&shared.storage)?;
        }
    }
}

impl CollectionStat {
    pub(super) fn of(record: CollectionRecord) -> Self {
        Self { compression: record.compression, quota: record.quota }
    }
}
