//! The rows that clones share: reference counts and accounts. Any collection may change them.
//!
//! Collections commit in any order, so one must not build on a change that another has not
//! committed, nor free space while a reader of the other is still on it. So a transaction *claims*
//! each such row before it reads it, and the claim lasts until the transaction is done. These rows
//! are in no collection's overlay: a claim holds the row's latest value.
//!
//! A transaction waits for a claim whose owner is published, since that ends by itself. Two that are
//! being staged could wait for each other. So the second gives up, and is staged again [`Alone`](Turn::Alone).

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bluestore_sync::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use bytes::Bytes;
use foldhash::fast::FixedState;

use super::locks::Collection;
use crate::cache::{Caches, Scope};
use crate::format::keys::Key;
use crate::kvstore::{Batch, KvStore};
use crate::txn::Seq;
use crate::{Error, ErrorKind, Result};

pub(crate) struct Claims {
    kv: Arc<dyn KvStore>,
    caches: Arc<Caches>,
    /// Held by each transaction from its first claim until it is published.
    turn: RwLock<()>,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// A sweep looks at other threads' progress, so a seeded run needs it to go in one order.
    rows: HashMap<Key, Entry, FixedState>,
    /// These rows' part of the cache.
    scope: Scope,
}

#[derive(Default)]
struct Entry {
    is_being_staged: bool,
    published: Option<Published>,
}

#[derive(Clone)]
struct Published {
    by: Arc<Collection>,
    seq: Seq,
    value: Option<Bytes>,
}

/// Whether other transactions may claim rows meanwhile.
#[derive(Clone, Copy)]
pub(crate) enum Turn {
    Together,
    Alone,
}

/// The rows that one transaction has claimed.
pub(crate) struct Claim<'a> {
    claims: &'a Claims,
    collection: &'a Arc<Collection>,
    rows: BTreeMap<Key, Claimed>,
    together: Option<RwLockReadGuard<'a, ()>>,
    alone: Option<RwLockWriteGuard<'a, ()>>,
}

#[derive(Default)]
struct Claimed {
    value: Option<Bytes>,
    is_changed: bool,
}

/// Whether staging gave up, and must be repeated [`Alone`](Turn::Alone). Nothing else within a
/// store fails with this kind.
pub(crate) fn is_contended(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable(_))
}

impl Published {
    fn is_done(&self) -> bool {
        self.by.sequencer().done() >= self.seq
    }
}

impl Claims {
    pub(crate) fn new(kv: Arc<dyn KvStore>, caches: Arc<Caches>) -> Self {
        Self { kv, caches, turn: RwLock::default(), table: Mutex::default() }
    }

    /// The caller holds the collection's writer's lock, and no later one.
    pub(crate) fn start<'a>(&'a self, collection: &'a Arc<Collection>, turn: Turn) -> Claim<'a> {
        let alone = matches!(turn, Turn::Alone).then(|| self.turn.write());
        Claim { claims: self, collection, rows: BTreeMap::new(), together: None, alone }
    }

    /// A row's latest value, which may change at any moment.
    pub(crate) fn peek(&self, key: &Key) -> Result<Option<Bytes>> {
        let table = self.table.lock();
        let latest = table.rows.get(key).and_then(|entry| entry.published.clone());
        let scope = table.scope;
        drop(table);
        latest.map_or_else(|| self.below(scope, key), |latest| Ok(latest.value))
    }

    fn below(&self, scope: Scope, key: &Key) -> Result<Option<Bytes>> {
        match self.caches.row(scope, key) {
            Some(cached) => Ok(Some(cached)),
            None => Ok(self.kv.get(key.prefix, &key.bytes)?.map(Bytes::from)),
        }
    }

    pub(crate) fn sweep(&self) {
        let is_claimed = |entry: &Entry| {
            entry.is_being_staged || entry.published.as_ref().is_some_and(|it| !it.is_done())
        };
        let rows = &mut self.table.lock().rows;
        rows.retain(|_, entry| is_claimed(entry));
        rows.shrink_to(4 * rows.len().max(4096));
    }

    /// Starts afresh after the rows were changed without claims. Every transaction must be done.
    pub(crate) fn reset(&self) {
        *self.table.lock() = Table::default();
    }
}

impl Claim<'_> {
    /// Claims a row, and returns it.
    pub(crate) fn read(&mut self, key: &Key) -> Result<Option<Bytes>> {
        if let Some(claimed) = self.rows.get(key) {
            return Ok(claimed.value.clone());
        }
        if self.alone.is_none() {
            self.together.get_or_insert_with(|| self.claims.turn.read());
        }
        let mut table = self.claims.table.lock();
        let (scope, entry) = (table.scope, table.rows.entry(key.clone()).or_default());
        if std::mem::replace(&mut entry.is_being_staged, true) {
            return Err(
                ErrorKind::Unavailable("another collection has claimed a row".into()).into()
            );
        }
        let latest = entry.published.clone();
        drop(table);

        let value = match latest {
            Some(latest) if !Arc::ptr_eq(&latest.by, self.collection) && !latest.is_done() => {
                latest
                    .by
                    .sequencer()
                    .drain_to(latest.seq)
                    .map(|()| latest.value)
                    .map_err(Into::into)
            }
            Some(latest) => Ok(latest.value),
            None => self.claims.below(scope, key),
        };
        match &value {
            Ok(value) => {
                _ = self
                    .rows
                    .insert(key.clone(), Claimed { value: value.clone(), is_changed: false })
            }
            Err(_) => self.claims.table.lock().let_go(key),
        }
        value
    }

    /// The row must have been read, or have an id that is new.
    pub(crate) fn set(&mut self, key: Key, value: Option<Bytes>) {
        let claimed = self.rows.entry(key).or_default();
        claimed.is_changed |= claimed.value != value;
        claimed.value = value;
    }

    pub(crate) fn add_to(&self, batch: &mut Batch) {
        for (key, claimed) in self.rows.iter().filter(|(_, claimed)| claimed.is_changed) {
            match &claimed.value {
                Some(value) => batch.set(key.prefix, &key.bytes, value),
                None => batch.remove(key.prefix, &key.bytes),
            }
        }
    }

    /// Makes the claim last until this transaction, which is certain to be submitted, is done.
    pub(crate) fn hold_until(mut self, seq: Seq) {
        for (key, Claimed { value, .. }) in std::mem::take(&mut self.rows) {
            let mut table = self.claims.table.lock();
            self.claims.caches.set_row(table.scope, &key, value.as_deref());
            let published = Some(Published { by: self.collection.clone(), seq, value });
            table.rows.insert(key, Entry { is_being_staged: false, published });
        }
    }
}

impl Table {
    fn let_go(&mut self, key: &Key) {
        self.rows.get_mut(key).into_iter().for_each(|entry| entry.is_being_staged = false);
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.rows.keys().for_each(|key| self.claims.table.lock().let_go(key));
    }
}
