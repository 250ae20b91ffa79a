//! Compares every kind of read with the model. Snapshots and versions are compared with the model
//! as it was when they were taken.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bluestore::{
    Bytes, Condition, Difference, Entry, ErrorKind, Expiry, Page, Query, Result, Snapshot, Store,
    Transaction, Version,
};

use crate::model::{Collection, Object, PAGE, Table, difference, load_collection};
use crate::outcome::agree;
use crate::watchdog::Log;
use crate::workload::KEYS;
use crate::{Model, Name, Place, Refusal, Violation};

/// Takes a refusal for an answer, and leaves other errors as they are.
pub(crate) fn answer<T>(outcome: Result<T>) -> Result<Result<T, Refusal>> {
    outcome.map(Ok).or_else(|error| Refusal::of(&error).map(Err).ok_or(error))
}

pub(crate) fn data(
    found: Result<Bytes>,
    expected: Result<Vec<u8>, Refusal>,
) -> Result<(), Violation> {
    match (answer(found)?, expected) {
        (Ok(found), Ok(expected)) if found == expected => Ok(()),
        (Ok(found), Ok(expected)) => {
            agree("a read's length", found.len(), expected.len())?;
            agree(
                "a read's first bad byte",
                found.iter().zip(expected).position(|(a, b)| *a != b),
                None,
            )
        }
        (found, expected) => agree("a read's error", found.err(), expected.err()),
    }
}

pub(crate) fn collection(
    store: &Store,
    model: &Model,
    name: Name,
    has_no_uploads: bool,
) -> Result<(), Violation> {
    agree("collections", store.collections()?, model.collections.keys().cloned().collect())?;
    let expected = model.collection(name);
    let compression = answer(store.stat_collection(name))?.map(|stat| stat.compression);
    agree("stat_collection", compression, expected.map(|one| one.compression))?;
    // An upload counts from its start, and a fault can leave an abandoned one.
    if let (Ok(expected), true) = (expected, has_no_uploads) {
        let (usage, objects) = (store.usage(name)?, expected.objects.values());
        let totals =
            (objects.len() as u64, objects.map(|object| object.stored()).sum(), expected.quota);
        agree("usage", (usage.objects, usage.stored, usage.quota), totals)?;
    }
    let names = Query::all().limit(2).items(|query| store.list(name, query));
    let expected = expected.map(|one| one.objects.keys().map(|name| name.to_vec()).collect());
    agree("list", answer(names.collect::<Result<Vec<_>>>())?, expected)
}

pub(crate) fn object(
    store: &Store,
    model: &Model,
    (collection, name): (Name, Name),
    range: &Range<u64>,
) -> Result<(), Violation> {
    let object = model.object(collection, name);
    agree("exists", store.exists(collection, name)?, object.is_ok())?;
    let stat = answer(store.stat(collection, name))?.map(|stat| (stat.size, stat.stored));
    agree("stat", stat, object.map(|object| (object.size, object.stored())))?;
    let read = store.read(collection, name, range.start, range.end - range.start);
    data(read, object.map(|object| object.read(range)))?;
    let Ok(object) = object else { return Ok(()) };

    let extents = object.extents(range).into_iter().take(3).collect();
    agree("extents", store.extents(collection, name, range.clone(), 3)?, extents)?;
    placements(store, (collection, name), object)?;
    agree("omap_get_header", &store.omap_get_header(collection, name)?, &object.header)?;
    for key in KEYS.map(str::as_bytes) {
        agree("attr_get", store.attr_get(collection, name, key)?.as_ref(), object.attrs.get(key))?;
        agree("omap_get", store.omap_get(collection, name, key)?.as_ref(), object.omap.get(key))?;
    }
    table("attr_list", &object.attrs, |query| store.attr_list(collection, name, query))?;
    table("omap_list", &object.omap, |query| store.omap_list(collection, name, query))
}

pub(crate) fn diff(
    store: &Store,
    model: &Model,
    [base, object]: [Place; 2],
) -> Result<(), Violation> {
    let found = store.diff((base.0, base.1.as_bytes()), (object.0, object.1.as_bytes()));
    let Some(found) = unless_expired(answer(found.collect::<Result<Vec<_>>>()))? else {
        return Ok(());
    };
    let expected =
        model.object(base.0, base.1).and_then(|old| Ok((old, model.object(object.0, object.1)?)));
    let (Ok(found), Ok((old, new))) = (&found, expected) else {
        return agree("a diff's error", found.err(), expected.err());
    };
    let (mut pages, mut patched) =
        (Vec::new(), Object { pages: new.pages.clone(), is_frozen: new.is_frozen, ..old.thawed() });
    for difference in found.iter().cloned() {
        // A filled omap would take long to copy each time.
        let before = (found.len() < 20).then(|| patched.clone());
        match difference {
            Difference::Range(it) => {
                pages.extend(it.range.step_by(PAGE as usize).map(|at| (at, it.is_hole)));
                continue;
            }
            Difference::Size(size) => patched.size = size,
            Difference::OmapHeader(header) => patched.header = header,
            Difference::Entry(table, key, value) => {
                let table = if table == bluestore::Table::Omap {
                    &mut patched.omap
                } else {
                    &mut patched.attrs
                };
                table.remove(&key[..]);
                table.extend(value.map(|value| (key.into(), value)));
            }
        }
        agree("whether a difference is none", before.as_ref() == Some(&patched), false)?;
    }
    agree("the changed blocks", pages, new.changed_pages(old))?;
    agree("whether a diff makes the object of its base", patched == **new, true)
}

fn placements(
    store: &Store,
    (collection, name): (Name, Name),
    object: &Object,
) -> Result<(), Violation> {
    let runs = store.placements(collection, name, 0..u64::MAX, usize::MAX)?.into_iter();
    let placed: Vec<_> = runs.flat_map(|run| run.logical.step_by(PAGE as usize)).collect();
    agree("placements", placed, object.pages.keys().copied().collect())
}

fn table(
    what: &str,
    expected: &Table,
    list: impl Fn(&Query) -> Result<Page<Entry>>,
) -> Result<(), Violation> {
    for (first, end) in [("", "zz"), ("k", "k50")] {
        let query = Query::all().starting_at(first).before(end).limit(2 + expected.len() / 4);
        let within = expected.range(Bytes::from(first)..Bytes::from(end));
        let within = within.map(|(key, value)| (key.to_vec(), value.clone())).collect();
        agree(what, query.items(&list).collect::<Result<Vec<_>>>()?, within)?;
    }
    Ok(())
}

const MOST_SNAPSHOTS: usize = 3;

pub(crate) struct SnapshotChecker<'a> {
    store: &'a Store,
    log: &'a Log,
    snapshots: VecDeque<(Snapshot<'a>, Collection)>,
    version: Option<(Name, Name, Version, Option<Arc<Object>>)>,
}

/// `None` if the snapshot that was read has given its space to a writer.
pub(crate) fn unless_expired<T>(
    read: Result<T, impl Into<Violation>>,
) -> Result<Option<T>, Violation> {
    match read.map_err(Into::into) {
        Err(Violation::Error(error))
            if matches!(error.kind(), ErrorKind::SnapshotExpired(Expiry::Space)) =>
        {
            Ok(None)
        }
        read => read.map(Some),
    }
}

impl<'a> SnapshotChecker<'a> {
    pub(crate) fn new(store: &'a Store, log: &'a Log) -> Self {
        Self { store, log, snapshots: VecDeque::new(), version: None }
    }

    pub(crate) fn snapshot(&mut self, model: &Model, name: Name) -> Result<(), Violation> {
        match (answer(self.store.snapshot(name))?, model.collection(name)) {
            (Ok(snapshot), Ok(state)) => self.snapshots.push_back((snapshot, state.clone())),
            (taken, state) => agree("a snapshot's error", taken.err(), state.err())?,
        }
        // Not the oldest, which must inherit the space that this one keeps.
        let is_due = self.snapshots.len() > MOST_SNAPSHOTS;
        if is_due { self.end(1) } else { Ok(()) }
    }

    pub(crate) fn end_snapshots(&mut self) -> Result<(), Violation> {
        (0..self.snapshots.len()).rev().try_for_each(|place| self.end(place))
    }

    /// Compares the snapshot at this place, counted from the oldest, and drops it.
    pub(crate) fn end(&mut self, place: usize) -> Result<(), Violation> {
        let Some((snapshot, expected)) = self.snapshots.remove(place) else { return Ok(()) };
        // The devices are so small that writers often need a snapshot's space.
        let Some(found) = unless_expired(load_collection(&snapshot))? else { return Ok(()) };
        self.log.count("snapshots", 1);
        let how = (found != expected).then(|| difference(Some(&found), Some(&expected)));
        agree("how a snapshot differs", how, None)
    }

    /// A version may end for little reason, but must not outlast a change.
    pub(crate) fn version(
        &mut self,
        model: &Model,
        collection: Name,
        name: Name,
    ) -> Result<(), Violation> {
        if let Some((collection, name, version, then)) = self.version.take() {
            let mut check = Transaction::new();
            check.require(name, Condition::Unchanged(version));
            let has_held = answer(self.store.submit(collection, &check))?.is_ok();
            self.log.count(if has_held { "versions_held" } else { "versions_ended" }, 1);
            let has_changed = then.as_ref() != model.object(collection, name).ok();
            agree("whether a version outlasted a change", has_held && has_changed, false)?;
        }
        let (taken, now) = (self.store.version(collection, name), model.object(collection, name));
        self.version = answer(taken)?.ok().map(|it| (collection, name, it, now.ok().cloned()));
        Ok(())
    }
}
