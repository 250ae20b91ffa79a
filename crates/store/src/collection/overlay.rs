//! Changes that lie over what is below them: those of a transaction being staged, and those of a
//! collection's transactions in flight.

use std::collections::{BTreeMap, btree_map, hash_map};
use std::ops::Range;

use bytes::Bytes;
use foldhash::HashMap;

use crate::Result;
use crate::format::BLOCK;
use crate::format::keys::Key;
use crate::kvstore::Batch;
use crate::txn::Seq;

pub(crate) type Rows<'a> = Box<dyn Iterator<Item = Result<(Key, Bytes)>> + 'a>;

/// Each change that a later one can replace is marked with the transaction that made it.
#[derive(Default)]
pub(crate) struct Overlay {
    /// `None` is a removed row.
    rows: BTreeMap<Key, (Seq, Option<Bytes>)>,
    /// These hide the rows below. Any entry of `rows` inside one is newer than it.
    removed: Vec<(Seq, Range<Key>)>,
    /// The direct writes, by their address. They go to new space, so no two overlap.
    direct: BTreeMap<u64, Bytes>,
    /// The 4 KiB blocks of the deferred writes, by their address. They lie over the direct ones.
    deferred: HashMap<u64, (Seq, Bytes)>,
}

impl Overlay {
    pub(crate) fn set_row(&mut self, seq: Seq, key: Key, value: Option<Bytes>) {
        self.rows.insert(key, (seq, value));
    }

    pub(crate) fn remove_range(&mut self, seq: Seq, range: Range<Key>) {
        self.rows.extract_if(range.clone(), |_, _| true).for_each(drop);
        self.removed.push((seq, range));
    }

    /// The furthest end of the removed ranges that hold `key`.
    fn hidden_until(&self, key: &Key) -> Option<&Key> {
        let ranges = self.removed.iter().map(|(_, range)| range);
        ranges.filter(|range| range.contains(key)).map(|range| &range.end).max()
    }

    /// The row or its absence, if this overlay decides it.
    pub(crate) fn row(&self, key: &Key) -> Option<Option<Bytes>> {
        match self.rows.get(key) {
            Some((_, value)) => Some(value.clone()),
            None => self.hidden_until(key).map(|_| None),
        }
    }

    pub(crate) fn write_direct(&mut self, start: u64, data: Bytes) {
        // Space is released just before its transaction is done, so the deferred blocks of its last
        // owner may still be here.
        if !self.deferred.is_empty() {
            for address in (start..start + data.len() as u64).step_by(BLOCK as usize) {
                self.deferred.remove(&address);
            }
        }
        self.direct.insert(start, data);
    }

    pub(crate) fn write_deferred(&mut self, seq: Seq, start: u64, data: &Bytes) {
        let blocks = data.chunks(BLOCK as usize).map(|block| (seq, data.slice_ref(block)));
        self.deferred.extend((start..).step_by(BLOCK as usize).zip(blocks));
    }

    /// The block at `address`, if it is being written.
    pub(crate) fn block(&self, address: u64) -> Option<Bytes> {
        if let Some((_, data)) = self.deferred.get(&address) {
            return Some(data.clone());
        }
        let (start, data) = self.direct.range(..=address).next_back()?;
        let at = address - start;
        (at < data.len() as u64).then(|| data.slice(at as usize..(at + BLOCK) as usize))
    }

    pub(crate) fn data_bytes(&self) -> u64 {
        let direct = self.direct.values().map(|data| data.len() as u64);
        direct.sum::<u64>() + self.deferred.len() as u64 * BLOCK
    }

    /// The rows of `range` as seen through this overlay. `below` scans what lies under it.
    pub(crate) fn scan<'a>(
        &'a self,
        range: Range<Key>,
        below: impl Fn(Range<Key>) -> Rows<'a> + 'a,
    ) -> Rows<'a> {
        let mut ours = self.rows.range(range.clone()).peekable();
        let mut below = self.not_removed(range, below).peekable();
        Box::new(std::iter::from_fn(move || {
            loop {
                let ours_first = ours.next_if(|(key, _)| match below.peek() {
                    Some(Ok((lower, _))) => *key <= lower,
                    Some(Err(_)) => false,
                    None => true,
                });
                let Some((key, (_, value))) = ours_first else { return below.next() };
                below.next_if(|row| matches!(row, Ok((lower, _)) if lower == key));
                if let Some(value) = value {
                    return Some(Ok((key.clone(), value.clone())));
                }
            }
        }))
    }

    /// The rows from below that no removed range hides. It jumps over each such range, which may
    /// cover millions.
    fn not_removed<'a>(
        &'a self,
        range: Range<Key>,
        below: impl Fn(Range<Key>) -> Rows<'a> + 'a,
    ) -> impl Iterator<Item = Result<(Key, Bytes)>> {
        let end = range.end.clone();
        let mut rows = Some(below(range));
        std::iter::from_fn(move || {
            loop {
                let row = rows.as_mut()?.next()?;
                let hidden_until = row.as_ref().ok().and_then(|(key, _)| self.hidden_until(key));
                let Some(next) = hidden_until else { return Some(row) };
                rows = (*next < end).then(|| below(next.clone()..end.clone()));
            }
        })
    }

    /// The rows as changes to the key-value store, with room for a few more.
    pub(crate) fn to_batch(&self) -> Batch {
        let row_bytes = |(key, (_, value)): (&Key, &(Seq, Option<Bytes>))| {
            8 + key.bytes.len() + value.as_ref().map_or(0, Bytes::len)
        };
        let mut batch = Batch::with_capacity(192 + self.rows.iter().map(row_bytes).sum::<usize>());
        for (_, range) in &self.removed {
            batch.remove_range(range.start.prefix, &range.start.bytes, &range.end.bytes);
        }
        for (key, (_, value)) in &self.rows {
            match value {
                Some(value) => batch.set(key.prefix, &key.bytes, value),
                None => batch.remove(key.prefix, &key.bytes),
            }
        }
        batch
    }
}

/// How a transaction's changes enter the collection's overlay, and leave it.
impl Overlay {
    pub(super) fn row_keys(&self) -> Vec<Key> {
        self.rows.keys().cloned().collect()
    }

    pub(super) fn direct_addresses(&self) -> Vec<u64> {
        self.direct.keys().copied().collect()
    }

    /// In order, so that what the cache keeps does not depend on a random hash.
    pub(super) fn deferred_addresses(&self) -> Vec<u64> {
        let mut addresses: Vec<_> = self.deferred.keys().copied().collect();
        addresses.sort_unstable();
        addresses
    }

    pub(super) fn cover_with(&mut self, Self { rows, removed, direct, deferred }: Self) {
        removed.into_iter().for_each(|(seq, range)| self.remove_range(seq, range));
        self.rows.extend(rows);
        direct.into_iter().for_each(|(start, data)| self.write_direct(start, data));
        self.deferred.extend(deferred);
    }

    /// Takes out a row, unless a transaction after `seq` has replaced it.
    pub(super) fn take_row(&mut self, seq: Seq, key: Key) -> Option<(Key, Option<Bytes>)> {
        let btree_map::Entry::Occupied(row) = self.rows.entry(key) else { return None };
        (row.get().0 == seq).then(|| row.remove_entry()).map(|(key, (_, value))| (key, value))
    }

    /// Takes out a direct write, and returns where it went.
    pub(super) fn take_direct(&mut self, start: u64) -> Option<Range<u64>> {
        self.direct.remove(&start).map(|data| start..start + data.len() as u64)
    }

    /// Takes out a deferred block, unless a transaction after `seq` has replaced it.
    pub(super) fn take_deferred(&mut self, seq: Seq, address: u64) -> Option<Bytes> {
        let hash_map::Entry::Occupied(block) = self.deferred.entry(address) else { return None };
        (block.get().0 == seq).then(|| block.remove().1)
    }

    pub(super) fn drop_removed_ranges(&mut self, up_to: Seq) {
        self.removed.retain(|(seq, _)| *seq > up_to);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::format::keys::OMAP;

    fn key(number: u32) -> Key {
        Key::new(OMAP, &[&number.to_be_bytes()])
    }

    fn number(key: &Key) -> u32 {
        u32::from_be_bytes(key.bytes[..].try_into().unwrap())
    }

    #[test]
    fn a_scan_jumps_over_removed_ranges_and_keeps_rows_set_in_them_since() {
        let (mut overlay, seq) = (Overlay::default(), Seq::default());
        for removed in [2..500_000, 400_000..999_997, 999_999..2_000_000] {
            overlay.remove_range(seq, key(removed.start)..key(removed.end));
        }
        overlay.set_row(seq, key(7), Some(Bytes::new()));
        overlay.set_row(seq, key(999_997), None);

        let read = &Cell::new(0);
        let below = |range: Range<Key>| -> Rows<'_> {
            let numbers = number(&range.start)..number(&range.end);
            let numbers = numbers.inspect(move |_| read.update(|count| count + 1));
            Box::new(numbers.map(|number| Ok((key(number), Bytes::new()))))
        };
        let rows = overlay.scan(key(0)..key(1_500_000), below);
        assert_eq!(rows.map(|row| number(&row.unwrap().0)).collect::<Vec<_>>(), [0, 1, 7, 999_998]);
        assert_eq!(read.get(), 7);
    }
}
