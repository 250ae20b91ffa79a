//! The root of what a node stores. A replica exists once this refers to it, and until then its
//! collections are scratch. So making or removing one is one atomic commit here.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bluestore::{Bytes, Query, Store, Transaction};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use crate::error::{ErrorKind, Result};
use crate::model::limits::ALLOCATION_UNIT;
use crate::model::{Charter, GroupId, Ledger, ReplicaId, StoredMap, decode, encode};

const COLLECTION: &str = "node";
/// Its omap has a [`Record`] for each group.
const OBJECT: &str = "directory";
const CHARTER: &str = "charter";
const LAYOUT: &str = "layout";
const FIRST_LAYOUT: &[u8] = b"1";
/// From the first [`Ledger`] on. A release that keeps neither that nor the states' hashes refuses it.
const LAYOUT_WITH_LEDGER: &[u8] = b"2";
/// An object, and its attribute.
const LEDGER: &str = "ledger";
/// Likewise.
const MAP: &str = "map";

/// Whether the store is a [`Node`](crate::Node)'s. Nothing else may change such a store, since its
/// replicas would then differ from the others.
pub fn is_node_store(store: &Store) -> bluestore::Result<bool> {
    Ok(attribute(store, OBJECT, LAYOUT)?.is_some())
}

fn attribute(store: &Store, object: &str, key: &str) -> bluestore::Result<Option<Bytes>> {
    match store.exists(COLLECTION, object)? {
        true => store.attr_get(COLLECTION, object, key),
        false => Ok(None),
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Directory(Arc<Store>);

/// One replica on this node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) group: GroupId,
    pub(crate) replica: ReplicaId,
    /// The collection of its state.
    pub(crate) state: String,
}

impl Record {
    pub(crate) fn new(group: GroupId) -> Self {
        let state = format!("state-{group}-{}", ReplicaId::random());
        Self { group, replica: ReplicaId::random(), state }
    }

    pub(crate) fn log(&self) -> String {
        format!("log-{}-{}", self.group, self.replica)
    }
}

impl Directory {
    /// Takes a node's store, or makes one of an empty store.
    pub(crate) fn open(store: Arc<Store>) -> Result<Self> {
        let unfit = |why: &dyn std::fmt::Display| {
            ErrorKind::BadConfig.because(format_args!("the store cannot be a node's: {why}"))
        };
        let unit = store.label().allocation_unit;
        if unit != ALLOCATION_UNIT {
            return Err(unfit(&format_args!("its allocation unit is {unit} bytes, not 4096")));
        }
        if store.collections().map_err(|error| unfit(&error))?.is_empty() {
            let mut first = Transaction::new();
            first.create_collection().create(OBJECT).attr_set(OBJECT, LAYOUT, FIRST_LAYOUT);
            store.commit(COLLECTION, &first).map_err(|error| unfit(&error))?;
        }
        match attribute(&store, OBJECT, LAYOUT).map_err(|error| unfit(&error))?.as_deref() {
            Some(FIRST_LAYOUT | LAYOUT_WITH_LEDGER) => Ok(Self(store)),
            Some(_) => Err(unfit(&"a later release has written it")),
            None => Err(unfit(&"it has collections of its own, and a new node needs an empty one")),
        }
    }

    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.0
    }

    pub(crate) fn charter(&self) -> io::Result<Option<Charter>> {
        self.0.attr_get(COLLECTION, OBJECT, CHARTER)?.map(|bytes| decode(&bytes)).transpose()
    }

    pub(crate) fn ledger(&self) -> io::Result<Ledger> {
        attribute(&self.0, LEDGER, LEDGER)?.map_or(Ok(Ledger::default()), |bytes| decode(&bytes))
    }

    pub(crate) fn set_ledger(&self, ledger: &Ledger) -> io::Result<()> {
        let mut change = Transaction::new();
        change.touch(LEDGER).attr_set(LEDGER, LEDGER, encode(ledger));
        self.commit(change.attr_set(OBJECT, LAYOUT, LAYOUT_WITH_LEDGER))
    }

    pub(crate) fn map(&self) -> io::Result<StoredMap> {
        attribute(&self.0, MAP, MAP)?.map_or(Ok(StoredMap::default()), |bytes| decode(&bytes))
    }

    pub(crate) fn set_map(&self, map: &StoredMap) -> io::Result<()> {
        self.commit(Transaction::new().touch(MAP).attr_set(MAP, MAP, encode(map)))
    }

    /// Makes this a node of the cluster, with these replicas.
    pub(crate) fn join(&self, charter: &Charter, records: &[Record]) -> io::Result<()> {
        let mut change = Transaction::new();
        for record in records {
            change.omap_set(OBJECT, encode(&record.group), encode(record));
        }
        self.commit(change.attr_set(OBJECT, CHARTER, encode(charter)))
    }

    /// Without the roster, the node is in no cluster.
    pub(crate) fn remove(&self, group: GroupId) -> io::Result<()> {
        let mut change = Transaction::new();
        if group == GroupId::ROSTER {
            change.attr_remove(OBJECT, CHARTER);
        }
        self.commit(change.omap_remove(OBJECT, encode(&group)))
    }

    pub(crate) fn records(&self) -> io::Result<BTreeMap<GroupId, Record>> {
        let rows = Query::all().items(|query| self.0.omap_list(COLLECTION, OBJECT, query));
        rows.map(|row| decode(&row?.1).map(|record: Record| (record.group, record))).collect()
    }

    /// Removes all scratch. No replica may be running.
    pub(crate) fn sweep(&self) -> io::Result<()> {
        let records = self.records()?.into_values();
        let used: Vec<_> = records.flat_map(|record| [record.log(), record.state]).collect();
        let is_ours = |name: &str| {
            let parts: Vec<_> = name.split('-').collect();
            matches!(parts[..], ["log" | "state", group, id]
                if group.parse::<u16>().is_ok() && id.len() == 16 && u64::from_str_radix(id, 16).is_ok())
        };
        let mut scratch = self.0.collections()?;
        scratch.retain(|name| is_ours(name) && !used.contains(name));
        Ok(scratch.iter().try_for_each(|name| discard(&self.0, name))?)
    }

    fn commit(&self, change: &Transaction) -> io::Result<()> {
        Ok(self.0.commit(COLLECTION, change)?)
    }
}

/// A collection that is removed when this is dropped. A node's start removes those that are left.
#[derive(Debug)]
pub(crate) struct Scratch {
    store: Arc<Store>,
    name: String,
}

impl Scratch {
    pub(crate) fn new(store: Arc<Store>, name: String) -> Self {
        Self { store, name }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let Ok(runtime) = Handle::try_current() else { return };
        let (store, name) = (self.store.clone(), self.name.clone());
        runtime.spawn_blocking(move || {
            if let Err(error) = discard(&store, &name) {
                tracing::warn!(%error, "an unused collection keeps its space until the next start");
            }
        });
    }
}

/// Removes a collection with all its objects.
fn discard(store: &Store, collection: &str) -> bluestore::Result<()> {
    let mut query = Some(Query::all());
    while let Some(page) = query.map(|query| store.list(collection, &query)).transpose()? {
        let mut removal = Transaction::new();
        page.items.iter().for_each(|name| _ = removal.remove(name));
        drop(store.submit(collection, &removal)?);
        query = page.next;
    }
    store.commit(collection, Transaction::new().remove_collection())
}
