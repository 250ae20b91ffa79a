//! The store in memory, which can also lose power.

use std::collections::VecDeque;
use std::sync::Arc;
use std::{io, iter};

use bluestore_sync::{Mutex, MutexGuard};

use crate::prefix::split_stored_key;
use crate::{Batch, Error, KvStats, KvStore, MergeRouter, Op, Prefix, Result, Rows};

/// A call that the hook of a [`MemKv`] is asked about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Access {
    /// [`KvStore::get`].
    Get,
    /// The start of [`KvStore::scan`].
    Scan,
    /// [`KvStore::submit`].
    Submit,
    /// [`KvStore::sync`].
    Sync,
}

type Hook = Arc<dyn Fn(Access) -> io::Result<()> + Send + Sync>;

/// A [`KvStore`] in memory, for tests. It can fail, stall and lose power on demand.
///
/// ```
/// use bluestore_kvstore::{Batch, KvStore, MemKv, MergeRouter, Prefix};
///
/// let (kv, table) = (MemKv::new(MergeRouter::new()), Prefix::new(b'A'));
/// let mut batch = Batch::new();
/// batch.set(table, b"synced", b"");
/// kv.submit_sync(&batch)?;
///
/// kv.power_cycle(7);
/// assert!(kv.get(table, b"synced")?.is_some());
/// # Ok::<(), bluestore_kvstore::Error>(())
/// ```
#[derive(derive_more::Debug)]
#[debug("MemKv({router:?})")]
pub struct MemKv {
    router: MergeRouter,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// What readers see: `durable` with all of `unsynced` applied.
    current: Table,
    durable: Table,
    unsynced: VecDeque<Batch>,
    /// How many batches `durable` holds.
    durable_batches: usize,
    power_cycles: u64,
    hook: Option<Hook>,
    stats: KvStats,
}

impl MemKv {
    /// An empty store.
    pub fn new(router: MergeRouter) -> Self {
        Self { router, state: Mutex::default() }
    }

    /// Has `hook` called before each get, scan, submit and sync, in place of any earlier hook.
    ///
    /// If it returns an error, the call fails and changes nothing. No lock is held around it, so
    /// it may block one call while others go on.
    pub fn set_hook(&self, hook: impl Fn(Access) -> io::Result<()> + Send + Sync + 'static) {
        // The old hook is dropped after the lock, since what it owns may use this store.
        let _old = self.state.lock().hook.replace(Arc::new(hook));
    }

    /// Cuts the power and restores it. The synced batches stay, and so do the first few unsynced
    /// ones: from none to all, as `seed` decides. A call that is in the hook meanwhile fails.
    pub fn power_cycle(&self, seed: u64) {
        let mut state = self.state.lock();
        let kept = fastrand::Rng::with_seed(seed).usize(..=state.unsynced.len());
        state.persist(kept, &self.router);
        state.unsynced.clear();
        state.current = state.durable.clone();
        state.power_cycles += 1;
    }

    /// Takes a call that began under the lock `state` through the hook, and locks again.
    fn admit<'a>(
        &self,
        mut state: MutexGuard<'a, State>,
        access: Access,
    ) -> Result<MutexGuard<'a, State>> {
        if let Some(hook) = state.hook.clone() {
            let began = state.power_cycles;
            MutexGuard::unlocked(&mut state, move || hook(access))?;
            if state.power_cycles != began {
                return Err(Error::other("the power was cut during the call"));
            }
        }
        Ok(state)
    }
}

impl KvStore for MemKv {
    fn router(&self) -> &MergeRouter {
        &self.router
    }

    fn get(&self, prefix: Prefix, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let state = self.admit(self.state.lock(), Access::Get)?;
        let cell = state.current.0.get(&prefix.stored_key(key)[..]);
        cell.map(|cell| cell.read(prefix, key)).transpose()
    }

    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        let snapshot = match self.admit(self.state.lock(), Access::Scan) {
            Ok(state) => state.current.clone(),
            Err(error) => return Box::new(iter::once(Err(error))),
        };
        let (mut cursor, end) = (prefix.stored_key(first), prefix.stored_end(end));
        Box::new(iter::from_fn(move || {
            let (stored, cell) = snapshot.first_in(&cursor, &end)?;
            // The lowest key above this one.
            stored[..].clone_into(&mut cursor);
            cursor.push(0);
            let (_, key) = split_stored_key(stored)?;
            Some(cell.read(prefix, key).map(|value| (key.to_vec(), value)))
        }))
    }

    fn submit(&self, batch: &Batch) -> Result<()> {
        self.router.check(batch)?;
        let mut state = self.admit(self.state.lock(), Access::Submit)?;
        state.current.apply(batch, &self.router);
        state.unsynced.push_back(batch.clone());
        state.stats.bytes_written += batch.as_bytes().len() as u64;
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        // No more than is promised: a batch submitted while the hook runs can still be lost.
        let state = self.state.lock();
        let promised = state.durable_batches + state.unsynced.len();
        let mut state = self.admit(state, Access::Sync)?;
        let count = promised.saturating_sub(state.durable_batches);
        state.persist(count, &self.router);
        state.stats.syncs += 1;
        Ok(())
    }

    /// The rows stand in for a disk, so they do not count as memory.
    fn stats(&self) -> KvStats {
        self.state.lock().stats
    }
}

impl State {
    /// Makes the oldest `count` unsynced batches durable.
    fn persist(&mut self, count: usize, router: &MergeRouter) {
        for batch in self.unsynced.drain(..count) {
            self.durable.apply(&batch, router);
        }
        self.durable_batches += count;
    }
}

/// Cells by stored key. A clone shares the map's nodes, so a snapshot takes constant time.
#[derive(Clone, Default)]
struct Table(imbl::OrdMap<Arc<[u8]>, Cell>);

#[derive(Clone)]
enum Cell {
    Value(Arc<[u8]>),
    /// What a bad merge leaves, as it does in RocksDB.
    Spoiled,
}

impl Cell {
    fn read(&self, prefix: Prefix, key: &[u8]) -> Result<Vec<u8>> {
        match self {
            Self::Value(value) => Ok(value.to_vec()),
            Self::Spoiled => Err(Error::bad_merge(prefix, key)),
        }
    }
}

impl Table {
    fn first_in(&self, first: &[u8], end: &[u8]) -> Option<(&Arc<[u8]>, &Cell)> {
        self.0.get_next(first).filter(|(stored, _)| stored[..] < *end)
    }

    fn apply(&mut self, batch: &Batch, router: &MergeRouter) {
        for op in batch {
            match op {
                Op::Set { prefix, key, value } => {
                    self.0.insert(prefix.stored_key(key).into(), Cell::Value(value.into()));
                }
                Op::Remove { prefix, key } => {
                    self.0.remove(&prefix.stored_key(key)[..]);
                }
                Op::RemoveRange { prefix, first, end } => {
                    let (first, end) = (prefix.stored_key(first), prefix.stored_key(end));
                    while let Some((stored, _)) = self.first_in(&first, &end) {
                        self.0.remove(&Arc::clone(stored));
                    }
                }
                Op::Merge { prefix, key, operand } => {
                    let stored = prefix.stored_key(key);
                    let merged = match self.0.get(&stored[..]) {
                        None => Ok(operand.to_vec()),
                        Some(cell) => cell.read(prefix, key).and_then(|mut value| {
                            router.merge(prefix, key, &mut value, operand).map(|()| value)
                        }),
                    };
                    let cell = merged.map_or(Cell::Spoiled, |value| Cell::Value(value.into()));
                    self.0.insert(stored.into(), cell);
                }
            }
        }
    }
}
