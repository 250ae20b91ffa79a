//! Changed rows by key: a hash table, with an ordered index for as long as it is scanned.
//!
//! Every write puts rows in and takes them out again, and most are never scanned in between. So the
//! first scan builds the index, and it goes once keeping it has cost more than building it again.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use indexmap::map::RawEntryApiV1;
use indexmap::map::raw_entry_v1::RawEntryMut;

use crate::format::keys::Key;
use crate::txn::Seq;

/// A table with room for more rows than this shrinks when they have left.
const KEPT_CAPACITY: usize = 16 << 10;

/// A row without a value is one that is removed.
#[derive(Default)]
pub(super) struct RowMap {
    /// Its order does not depend on the hash, so neither does what the caches keep.
    rows: IndexMap<Key, (Seq, Option<Bytes>), RandomState>,
    /// The keys that have a value, so that no scan steps over removals.
    index: OnceLock<BTreeSet<Key>>,
    changes_since_scan: AtomicUsize,
}

impl RowMap {
    pub(super) fn get(&self, key: &Key) -> Option<Option<&Bytes>> {
        self.rows.get(key).map(|(_, value)| value.as_ref())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Key, Option<&Bytes>)> {
        self.rows.iter().map(|(key, (_, value))| (key, value.as_ref()))
    }

    /// The rows of `range` that have a value, in order.
    pub(super) fn values_in(&self, range: Range<Key>) -> impl Iterator<Item = (&Key, &Bytes)> {
        self.changes_since_scan.store(0, Relaxed);
        let all = || self.iter().filter_map(|(key, value)| value.map(|_| key.clone())).collect();
        let keys = self.index.get_or_init(all).range(range);
        keys.map(|key| (key, self.get(key).flatten().expect("the index has only such keys")))
    }

    pub(super) fn insert(&mut self, key: Key, seq: Seq, value: Option<Bytes>) {
        if let Some(index) = self.index_to_change() {
            _ = if value.is_some() { index.insert(key.clone()) } else { index.remove(&key) };
        }
        self.rows.insert(key, (seq, value));
    }

    pub(super) fn append(&mut self, later: Self) {
        later.rows.into_iter().for_each(|(key, (seq, value))| self.insert(key, seq, value));
    }

    /// Takes out the row, if it is transaction `seq` that has changed it last.
    pub(super) fn take(&mut self, key: &Key, seq: Seq) -> Option<Option<Bytes>> {
        let RawEntryMut::Occupied(row) = self.rows.raw_entry_mut_v1().from_key(key) else {
            return None;
        };
        let (_, value) = (row.get().0 == seq).then(|| row.swap_remove())?;
        self.index_to_change().map(|index| index.remove(key));
        if self.rows.capacity() > KEPT_CAPACITY.max(4 * self.rows.len()) {
            self.rows.shrink_to_fit();
        }
        Some(value)
    }

    /// Takes out the rows of `range` that have a value.
    pub(super) fn forget_values_in(&mut self, range: Range<Key>) {
        for key in Vec::from_iter(self.values_in(range).map(|(key, _)| key.clone())) {
            self.rows.swap_remove(&key);
            self.index_to_change().map(|index| index.remove(&key));
        }
    }

    fn index_to_change(&mut self) -> Option<&mut BTreeSet<Key>> {
        let changes = self.changes_since_scan.get_mut();
        *changes += 1;
        if *changes > self.rows.len() {
            self.index.take();
        }
        self.index.get_mut()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::format::keys::OMAP;

    #[test]
    fn scans_are_right_whether_the_index_is_new_or_was_kept() {
        let key = |number: u8| Key::new(OMAP, &[&[number]]);
        let (mut rng, mut map) = (fastrand::Rng::with_seed(1), RowMap::default());
        let (mut model, mut kept) = (BTreeMap::new(), [0, 0]);
        for _ in 0..2000 {
            for _ in 0..rng.choice([1, 5, 300]).unwrap() {
                let (key, seq) = (key(rng.u8(..)), [Seq::default(), Seq::default().next()]);
                let (seq, value) = (seq[rng.usize(..2)], Bytes::from(vec![rng.u8(..)]));
                if rng.bool() {
                    let value = (rng.u8(..4) > 0).then_some(value);
                    map.insert(key.clone(), seq, value.clone());
                    model.insert(key, (seq, value));
                } else {
                    let mut own = model.extract_if(&key..=&key, |_, (by, _)| *by == seq);
                    assert_eq!(map.take(&key, seq), own.next().map(|(_, (_, value))| value));
                }
            }
            kept[usize::from(map.index.get().is_some())] += 1;
            let first = rng.u8(..250);
            let gone = key(first)..key(first + 5);
            model.retain(|key, (_, value)| value.is_none() || !gone.contains(key));
            map.forget_values_in(gone);
            let expected =
                model.iter().filter_map(|(key, (_, value))| Some((key, value.as_ref()?)));
            assert!(map.values_in(key(0)..Key::new(OMAP, &[&[255, 0]])).eq(expected));
            assert_eq!(map.iter().count(), model.len());
        }
        assert!(kept.iter().all(|&count| count > 100), "{kept:?}");
    }
}
