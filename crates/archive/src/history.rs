//! Snapshots that last, and what an export takes of a store.
//!
//! A *snapshot* of the object `NAME` is a frozen clone of it, named `NAME@TAG`. All that have one
//! *tag* are together a base for the next incremental backup.

use bluestore::{Condition, ErrorKind, Query, Readable, Stat, Transaction, Writable};

use crate::error::ensure;
use crate::names::AT;
use crate::{Error, ObjectName, Result, SnapshotTag};

/// How often a snapshot of a collection is tried, if objects keep going away under it.
const ATTEMPTS: usize = 8;

/// A part of a store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Scope {
    /// All collections.
    #[default]
    Store,
    /// One collection.
    Collection(String),
    /// One object, and its snapshots.
    Object(ObjectName),
}

impl Scope {
    /// The one collection that it is in, unless it is the whole store.
    pub fn collection(&self) -> Option<&str> {
        match self {
            Self::Store => None,
            Self::Collection(collection) | Self::Object(ObjectName { collection, .. }) => {
                Some(collection)
            }
        }
    }

    pub(crate) fn collections(&self, store: &dyn Readable) -> Result<Vec<String>> {
        let Some(collection) = self.collection() else { return Ok(store.collections()?) };
        store.stat_collection(collection)?;
        Ok(vec![collection.to_owned()])
    }

    /// Its objects in one of its collections, in order.
    pub(crate) fn objects<'a>(
        &'a self,
        store: &'a dyn Readable,
        collection: &'a str,
    ) -> impl Iterator<Item = Result<ObjectName>> + 'a {
        let query = match self {
            Self::Object(one) => {
                Query::all().starting_at(&one.name).before([&one.name[..], &[AT + 1]].concat())
            }
            _ => Query::all(),
        };
        query.items(move |query| store.list(collection, query)).filter_map(move |name| {
            let has = |name| {
                let object = ObjectName { collection: collection.to_owned(), name };
                Ok(self.has(store, &object)?.then_some(object))
            };
            name.map_err(Error::from).and_then(has).transpose()
        })
    }

    fn has(&self, store: &dyn Readable, object: &ObjectName) -> Result<bool> {
        Ok(match self {
            Self::Object(one) if one != object => {
                object.split_tag().0 == *one
                    && stat(store, object)?.is_some_and(|it| it.frozen.is_some())
            }
            _ => true,
        })
    }

    /// Fails if it is an object of which the store has nothing.
    pub(crate) fn check_exists(&self, store: &dyn Readable) -> Result<()> {
        if let Self::Object(one) = self
            && self.objects(store, &one.collection).next().transpose()?.is_none()
        {
            store.stat(&one.collection, &one.name)?;
        }
        Ok(())
    }
}

/// `None` if there is no such object.
pub(crate) fn stat(store: &dyn Readable, object: &ObjectName) -> Result<Option<Stat>> {
    store.stat(&object.collection, &object.name).map(Some).or_else(|error| match error.kind() {
        ErrorKind::NoSuchObject | ErrorKind::NoSuchCollection => Ok(None),
        _ => Err(error.into()),
    })
}

/// Gives each object of `scope` that is not frozen a snapshot with this tag, and returns how many
/// that are. The snapshots of one collection are of one moment. Fails if the tag is in use there.
///
/// ```
/// # use bluestore::{MkfsOptions, Options, Store, Transaction};
/// use bluestore_archive::{Export, Scope, Since, import, take_snapshots};
///
/// # let folders = [tempfile::tempdir()?, tempfile::tempdir()?];
/// # let [store, backup] = folders.each_ref().map(|folder| {
/// #     Store::mkfs(folder, 16 << 20, &MkfsOptions::default()).unwrap();
/// #     Store::mount(folder, &Options::default()).unwrap()
/// # });
/// store.commit("disks", Transaction::new().create_collection().write("vm", 0, vec![1; 1 << 20]))?;
/// take_snapshots(&store, &Scope::Store, &"monday".parse()?)?;
/// let mut full = Vec::new();
/// Export::new(&store.snapshot_all()?).write(&mut full)?;
/// import(&backup, &full[..])?;
///
/// store.commit("disks", Transaction::new().write("vm", 5000, "changed"))?;
/// take_snapshots(&store, &Scope::Store, &"tuesday".parse()?)?;
/// let mut changes = Vec::new();
/// Export::new(&store.snapshot_all()?).since(Since::Tag("monday".parse()?)).write(&mut changes)?;
/// assert!(changes.len() < 20_000);
/// import(&backup, &changes[..])?;
/// assert_eq!(backup.read("disks", "vm@tuesday", 5000, 7)?, "changed");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn take_snapshots(store: &dyn Writable, scope: &Scope, tag: &SnapshotTag) -> Result<u64> {
    scope.check_exists(&**store)?;
    let collections = scope.collections(&**store)?;
    for object in collections.iter().flat_map(|collection| scope.objects(&**store, collection)) {
        let object = object?;
        ensure(!tag.is_on(&object), Error::TagInUse(object))?;
    }
    let take = |collection: &String| {
        let attempts =
            (1..=ATTEMPTS).map(|attempt| (attempt, take_in(store, scope, collection, tag)));
        let is_race = |error: &Error| matches!(error, Error::Store(it) if matches!(it.kind(), ErrorKind::NoSuchObject));
        let mut outcomes = attempts
            .filter(|(attempt, it)| *attempt == ATTEMPTS || !it.as_ref().is_err_and(is_race));
        outcomes.next().map_or(Ok(0), |(_, outcome)| outcome)
    };
    // One that is at its quota must not cost the others their snapshots.
    Vec::from_iter(collections.iter().map(take)).into_iter().sum()
}

fn take_in(
    store: &dyn Writable,
    scope: &Scope,
    collection: &str,
    tag: &SnapshotTag,
) -> Result<u64> {
    let (mut transaction, mut count) = (Transaction::new(), 0);
    for object in scope.objects(&**store, collection) {
        let object = object?;
        if stat(&**store, &object)?.is_some_and(|stat| stat.frozen.is_none()) {
            let snapshot = tag.of(&object).name;
            transaction.require(&snapshot, Condition::Absent);
            transaction.clone_object(&object.name, &snapshot).freeze(&snapshot);
            count += 1;
        }
    }
    Ok(store.commit(collection, &transaction).map(|()| count)?)
}

/// Removes the snapshots of `scope` that have this tag, and returns how many there were.
pub fn remove_snapshots(store: &dyn Writable, scope: &Scope, tag: &SnapshotTag) -> Result<u64> {
    let mut count = 0;
    for collection in scope.collections(&**store)? {
        let mut transaction = Transaction::new();
        for object in scope.objects(&**store, &collection) {
            let object = object?;
            if tag.is_on(&object) && stat(&**store, &object)?.is_some_and(|it| it.frozen.is_some())
            {
                transaction.remove(&object.name);
                count += 1;
            }
        }
        store.commit(&collection, &transaction)?;
    }
    Ok(count)
}
