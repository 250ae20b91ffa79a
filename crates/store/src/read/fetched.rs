//! The rows that a reader has fetched from the key-value store, without its collection's lock.
//!
//! A reader looks at the collection under the lock, but only at what is in memory. If it meets rows
//! that are not, it notes them, lets go, fetches them, and looks again from the start. Writers go on
//! meanwhile. What they change is in the overlay, or has been retired
//! from there, and both lie over what was fetched. So the last look sees one moment: its own.
//!
//! That costs memory and repeated work, so a reader that needs too much of either reads under the lock.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::iter;
use std::ops::Range;

use bytes::Bytes;

use super::storage::Storage;
use crate::cache::Scope;
use crate::collection::Rows;
use crate::counters::Counter;
use crate::format::keys::Key;
use crate::{Error, Result};

/// The most that a first scan takes: a little more than a page. Later ones grow with the earlier.
const FIRST_SCAN_ROWS: usize = 4 << 10;
const FIRST_SCAN_BYTES: usize = 5 << 20;

/// The most that a walk of an extent map asks for in one round.
const MAX_MISSING: usize = 128;

/// Past either, nothing more is fetched.
const MAX_ROUNDS: usize = 12;
const MAX_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(crate) struct Fetched {
    rounds: usize,
    rows: BTreeMap<Key, Option<Bytes>>,
    scans: Vec<Scanned>,
    /// The rows and the bytes of all scans.
    scanned: (usize, usize),
    /// What the present look has lacked, and how many rows it has found in the cache.
    missing: RefCell<Vec<Missing>>,
    hits: Cell<u64>,
}

enum Missing {
    Row(Key),
    /// With the number that is likely to be needed.
    Rows(Range<Key>, usize),
}

struct Scanned {
    range: Range<Key>,
    rows: Vec<(Key, Bytes)>,
    /// What comes after the rows, in place of the rest of the range.
    failure: Option<Error>,
}

impl Fetched {
    /// Whether the present look has lacked nothing. Otherwise its result is worthless.
    pub(crate) fn is_complete(&self) -> bool {
        self.missing.borrow().is_empty()
    }

    pub(super) fn lacks_much(&self) -> bool {
        self.missing.borrow().len() >= MAX_MISSING
    }

    /// Whether the reader must stop fetching.
    pub(crate) fn is_exhausted(&self) -> bool {
        self.rounds >= MAX_ROUNDS || self.scanned.1 >= MAX_BYTES
    }

    /// Drops all rows, since some may be stale.
    pub(crate) fn restart(&mut self) {
        *self = Self { rounds: self.rounds, ..Self::default() };
    }

    pub(crate) fn count_hits(&self, storage: &Storage) {
        storage.counters().add(Counter::RowCacheHits, self.hits.get());
    }

    /// A row that no overlay hides. One that is missing is absent for now.
    pub(super) fn row(&self, storage: &Storage, scope: Scope, key: &Key) -> Option<Bytes> {
        if let Some(value) = self.rows.get(key) {
            storage.keep_row(scope, key, value.as_ref());
            return value.clone();
        }
        let known = storage.row_in_memory(scope, key);
        match known {
            Some(Some(_)) => self.hits.update(|hits| hits + 1),
            Some(None) => {}
            None => self.missing.borrow_mut().push(Missing::Row(key.clone())),
        }
        known.flatten()
    }

    /// The rows of a range. They end early where some are missing.
    pub(super) fn scan(&self, range: Range<Key>, expected: usize) -> Rows<'_> {
        if range.is_empty() {
            return Box::new(iter::empty());
        }
        let Some(scanned) = self.scans.iter().find(|it| it.range.contains(&range.start)) else {
            self.missing.borrow_mut().push(Missing::Rows(range, expected));
            return Box::new(iter::empty());
        };
        let [first, end] = [&range.start, &range.end]
            .map(|bound| scanned.rows.partition_point(|(key, _)| key < bound));
        let failure = scanned.failure.clone().filter(|_| end == scanned.rows.len());
        let rest =
            iter::once_with(move || self.scan(scanned.range.end.clone()..range.end, expected));
        let rows = scanned.rows[first..end].iter().cloned().map(Ok);
        Box::new(rows.chain(failure.map(Err)).chain(rest.flatten()))
    }

    /// Fetches what the last look has lacked. The caller holds no lock.
    pub(crate) fn fetch(&mut self, storage: &Storage) -> Result<()> {
        self.hits.set(0);
        self.rounds += 1;
        for missing in self.missing.take() {
            match missing {
                Missing::Row(key) => {
                    let value = storage.fetch_row(&key)?;
                    self.rows.insert(key, value);
                }
                Missing::Rows(range, expected) => self.fetch_rows(storage, range, expected),
            }
        }
        storage.fill_name_filter();
        Ok(())
    }

    fn fetch_rows(&mut self, storage: &Storage, range: Range<Key>, expected: usize) {
        let (rows, bytes) = &mut self.scanned;
        let most_rows = (4 * *rows).max(*rows + expected.min(FIRST_SCAN_ROWS));
        let most_bytes = (2 * *bytes).max(*bytes + FIRST_SCAN_BYTES);
        let mut scanned = Scanned { range: range.clone(), rows: Vec::new(), failure: None };
        for row in storage.scan(range) {
            let Ok((key, value)) = row.map_err(|error| scanned.failure = Some(error)) else {
                break;
            };
            (*rows, *bytes) =
                (*rows + 1, *bytes + size_of::<(Key, Bytes)>() + key.bytes.len() + value.len());
            let (key, _) = scanned.rows.push_mut((key, value));
            if *rows >= most_rows || *bytes >= most_bytes {
                // The lowest key above this one.
                scanned.range.end = Key::new(key.prefix, &[&key.bytes, &[0]]);
                break;
            }
        }
        self.scans.push(scanned);
    }
}
