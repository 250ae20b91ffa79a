//! A store that reads from another, and keeps its own changes in memory.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::iter;
use std::sync::Arc;

use parking_lot::RwLock;
use rangemap::RangeSet;

use crate::{Batch, Error, KvStats, KvStore, MemKv, MergeRouter, Op, Prefix, Result, Rows};

/// Looks like a writable copy of a store, which itself is only ever read.
///
/// Changes stay in memory until this is dropped, and no sync makes them durable.
///
/// ```
/// use std::sync::Arc;
///
/// use bluestore_kvstore::{Batch, CopyOnWriteKv, KvStore, MemKv, MergeRouter, Prefix};
///
/// let (original, table) = (Arc::new(MemKv::new(MergeRouter::new())), Prefix::new(b'A'));
/// let mut batch = Batch::new();
/// batch.set(table, b"key", b"value");
/// CopyOnWriteKv::new(original.clone()).submit(&batch)?;
/// assert_eq!(original.get(table, b"key")?, None);
/// # Ok::<(), bluestore_kvstore::Error>(())
/// ```
#[derive(derive_more::Debug)]
#[debug("CopyOnWriteKv({:?})", self.router())]
pub struct CopyOnWriteKv {
    original: Arc<dyn KvStore>,
    /// The rows that have been set or merged.
    changed: MemKv,
    /// The stored keys for which the original no longer counts. Locked around each use of `changed`.
    hidden: RwLock<Arc<RangeSet<Vec<u8>>>>,
}

impl CopyOnWriteKv {
    /// Starts with the rows of `original`, which nobody may change from here on.
    pub fn new(original: Arc<dyn KvStore>) -> Self {
        let changed = MemKv::new(original.router().clone());
        Self { original, changed, hidden: RwLock::default() }
    }
}

impl KvStore for CopyOnWriteKv {
    fn router(&self) -> &MergeRouter {
        self.original.router()
    }

    fn get(&self, prefix: Prefix, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let hidden = self.hidden.read();
        match hidden.contains(&prefix.stored_key(key)) {
            true => self.changed.get(prefix, key),
            false => self.original.get(prefix, key),
        }
    }

    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        let locked = self.hidden.read();
        let hidden = locked.clone();
        let mut changed = self.changed.scan(prefix, first, end).peekable();
        let original = self.original.scan(prefix, first, end).filter(move |row| {
            !row.as_ref().is_ok_and(|(key, _)| hidden.contains(&prefix.stored_key(key)))
        });
        let mut original = original.peekable();
        Box::new(iter::from_fn(move || {
            let order = match (changed.peek(), original.peek()) {
                (Some(Ok((ours, _))), Some(Ok((theirs, _)))) => ours.cmp(theirs),
                (Some(Err(_)), _) | (_, None) => Ordering::Less,
                _ => Ordering::Greater,
            };
            if order.is_lt() { changed.next() } else { original.next() }
        }))
    }

    fn submit(&self, batch: &Batch) -> Result<()> {
        let mut hidden = self.hidden.write();
        // A merge needs the row that it changes, so that is copied first.
        let (mut with_copies, mut spoiled) = (Batch::new(), BTreeSet::new());
        for op in batch {
            if let Op::Merge { prefix, key, .. } = op
                && !hidden.contains(&prefix.stored_key(key))
            {
                match self.original.get(prefix, key) {
                    Err(Error::BadMerge { .. }) => _ = spoiled.insert((prefix, key)),
                    row => row?.iter().for_each(|value| with_copies.set(prefix, key, value)),
                }
            }
        }
        with_copies.append(batch);
        self.changed.submit_sync(&with_copies)?;

        Arc::make_mut(&mut hidden).extend(batch.iter().filter_map(|op| match op {
            // It stays spoiled, as the original goes on saying.
            Op::Merge { prefix, key, .. } if spoiled.contains(&(prefix, key)) => None,
            Op::Set { prefix, key, .. }
            | Op::Remove { prefix, key }
            | Op::Merge { prefix, key, .. } => {
                Some(prefix.stored_key(key)..prefix.stored_key(&[key, &[0]].concat()))
            }
            Op::RemoveRange { prefix, first, end } => {
                (first < end).then(|| prefix.stored_key(first)..prefix.stored_key(end))
            }
        }));
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn stats(&self) -> KvStats {
        self.original.stats()
    }
}
