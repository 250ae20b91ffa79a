//! The rows of an overlay.

use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeMap;

use super::row_map::RowMap;
use crate::Result;
use crate::format::keys::Key;
use crate::kvstore::Batch;
use crate::txn::Seq;

pub(crate) type Rows<'a> = Box<dyn Iterator<Item = Result<(Key, Bytes)>> + 'a>;

/// Each change is marked with the transaction that made it, since a later one can replace it.
#[derive(Default)]
pub(crate) struct RowChanges {
    /// The rows that are set or removed one by one.
    rows: RowMap,
    /// No row from below shows in these.
    hidden: RangeMap<Key, Seq>,
    /// Those of `hidden` whose rows are not removed in `rows`. Only a transaction being staged has any.
    removed: Vec<Range<Key>>,
}

/// What a transaction has put into the collection's overlay, to be taken out again.
pub(super) struct RowKeys {
    rows: Vec<Key>,
    pub(super) hidden: Vec<Range<Key>>,
}

impl RowChanges {
    pub(crate) fn set(&mut self, seq: Seq, key: Key, value: Option<Bytes>) {
        self.rows.insert(key, seq, value);
    }

    pub(crate) fn remove_range(&mut self, seq: Seq, range: Range<Key>) {
        self.rows.forget_values_in(range.clone());
        self.note_empty(seq, range.clone());
        self.removed.push(range);
    }

    /// Lets scans jump over `range`, all of whose rows have been removed.
    pub(crate) fn note_empty(&mut self, seq: Seq, range: Range<Key>) {
        if !range.is_empty() {
            self.hidden.insert(range, seq);
        }
    }

    fn hidden_until(&self, key: &Key) -> Option<&Key> {
        if self.hidden.is_empty() {
            return None;
        }
        self.hidden.get_key_value(key).map(|(range, _)| &range.end)
    }

    /// The rows that are set or removed one by one.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.rows.iter().map(|(key, _)| key)
    }

    pub(crate) fn removed_ranges(&self) -> &[Range<Key>] {
        &self.removed
    }

    /// The row or its absence, if these changes decide it.
    pub(crate) fn get(&self, key: &Key) -> Option<Option<Bytes>> {
        let changed = self.rows.get(key).map(|value| value.cloned());
        changed.or_else(|| self.hidden_until(key).map(|_| None))
    }

    /// The rows of `range` as seen through these changes. `below` scans what lies under them.
    pub(crate) fn scan<'a>(
        &'a self,
        range: Range<Key>,
        below: impl Fn(Range<Key>) -> Rows<'a> + 'a,
    ) -> Rows<'a> {
        let mut ours = self.rows.values_in(range.clone()).peekable();
        let is_unset = |row: &Result<(Key, _)>| matches!(row, Ok((key, _)) if self.rows.get(key) == Some(None));
        let mut below = self.not_hidden(range, below).filter(move |row| !is_unset(row)).peekable();
        Box::new(std::iter::from_fn(move || {
            let ours_first = ours.next_if(|(key, _)| match below.peek() {
                Some(Ok((lower, _))) => *key <= lower,
                Some(Err(_)) => false,
                None => true,
            });
            let Some((key, value)) = ours_first else { return below.next() };
            below.next_if(|row| matches!(row, Ok((lower, _)) if lower == key));
            Some(Ok((key.clone(), value.clone())))
        }))
    }

    /// The rows from below outside the hidden ranges. It jumps over each, as one may cover millions.
    fn not_hidden<'a>(
        &'a self,
        Range { start, end }: Range<Key>,
        below: impl Fn(Range<Key>) -> Rows<'a> + 'a,
    ) -> impl Iterator<Item = Result<(Key, Bytes)>> {
        let scan_from = move |key: &Key| {
            let past_hidden = std::iter::successors(Some(key), |key| self.hidden_until(key));
            let start = past_hidden
                .take_while(|key| **key < end)
                .find(|key| self.hidden_until(key).is_none())?;
            Some(below(start.clone()..end.clone()))
        };
        let mut rows = scan_from(&start);
        std::iter::from_fn(move || {
            loop {
                match rows.as_mut()?.next()? {
                    Ok((key, _)) if self.hidden_until(&key).is_some() => rows = scan_from(&key),
                    row => return Some(row),
                }
            }
        })
    }

    /// As changes to the key-value store, with room for a few more.
    pub(crate) fn to_batch(&self) -> Batch {
        let bytes = |(key, value): (&Key, Option<&Bytes>)| {
            8 + key.bytes.len() + value.map_or(0, Bytes::len)
        };
        let mut batch = Batch::with_capacity(192 + self.rows.iter().map(bytes).sum::<usize>());
        for range in &self.removed {
            batch.remove_range(range.start.prefix, &range.start.bytes, &range.end.bytes);
        }
        for (key, value) in self.rows.iter() {
            match value {
                Some(value) => batch.set(key.prefix, &key.bytes, value),
                None => batch.remove(key.prefix, &key.bytes),
            }
        }
        batch
    }
}

/// How a transaction's changes enter the collection's overlay, and leave it.
impl RowChanges {
    pub(super) fn cover_with(&mut self, above: Self) -> RowKeys {
        let keys = RowKeys {
            rows: above.keys().cloned().collect(),
            hidden: above.hidden.iter().map(|(range, _)| range.clone()).collect(),
        };
        above.removed.into_iter().for_each(|range| self.rows.forget_values_in(range));
        self.hidden.extend(above.hidden);
        self.rows.append(above.rows);
        keys
    }

    /// Takes out what no transaction after `seq` has replaced, and shows each such row to `taken`.
    pub(super) fn take(
        &mut self,
        seq: Seq,
        keys: RowKeys,
        mut taken: impl FnMut(&Key, Option<&Bytes>),
    ) {
        for key in keys.rows {
            if let Some(value) = self.rows.take(&key, seq) {
                taken(&key, value.as_ref());
            }
        }
        for range in keys.hidden {
            let own = self.hidden.overlapping(&range).filter(|(_, by)| **by == seq);
            let own: Vec<_> = own.map(|(part, _)| part.clone()).collect();
            own.into_iter().for_each(|part| self.hidden.remove(part));
        }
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
        let (mut overlay, seq) = (RowChanges::default(), Seq::default());
        for removed in [2..500_000, 400_000..999_997, 999_999..2_000_000] {
            overlay.remove_range(seq, key(removed.start)..key(removed.end));
        }
        overlay.set(seq, key(7), Some(Bytes::new()));
        overlay.set(seq, key(999_997), None);

        let read = &Cell::new(0);
        let below = |range: Range<Key>| -> Rows<'_> {
            let numbers = number(&range.start)..number(&range.end);
            let numbers = numbers.inspect(move |_| read.update(|count| count + 1));
            Box::new(numbers.map(|number| Ok((key(number), Bytes::new()))))
        };
        let rows = overlay.scan(key(0)..key(1_500_000), below);
        assert_eq!(rows.map(|row| number(&row.unwrap().0)).collect::<Vec<_>>(), [0, 1, 7, 999_998]);
        assert_eq!(read.get(), 6);
    }
}
