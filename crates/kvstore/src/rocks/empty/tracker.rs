//! Keeping the empty ranges true while scans and a writer run at once.
//!
//! Whenever the lock is free, no range holds a row, neither in the database nor in the batch that
//! is being written. Three rules keep it so:
//!
//! 1. The writer cuts its keys out of the ranges before it writes, and adds ranges only afterwards.
//! 2. A scan takes its snapshot and its copy of the ranges under the lock, so the two agree.
//! 3. What a scan finds is true only of its snapshot. Writes that have ended since are in its
//!    [`Watch`], and are left out. If a write is under way, the finding waits for the writer, who
//!    adds it and then cuts its keys out again.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use parking_lot::Mutex;
use rocksdb::{DB, ReadOptions, Snapshot};

use super::ranges::{EmptyRanges, KeyRange, Source};
use crate::{Batch, Op, Result};

/// Further findings are dropped while this many wait for one write.
const MAX_WAITING: usize = 256;

/// What became of a write that did not fail.
#[derive(PartialEq, Eq)]
pub(in crate::rocks) enum Write {
    Done,
    /// Nothing was written, since flushes or compactions are too far behind.
    Refused,
}

pub(in crate::rocks) struct Tracker(Mutex<State>);

struct State {
    ranges: EmptyRanges,
    watches: BTreeMap<ViewId, Watch>,
    next_view: ViewId,
    /// The findings that wait for the write that is under way, if one is.
    waiting: Option<Vec<KeyRange>>,
    /// A buffer for stored keys.
    key: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ViewId(u64);

impl Tracker {
    pub(in crate::rocks) fn new(max_bytes: usize) -> Self {
        Self(Mutex::new(State {
            ranges: EmptyRanges::new(max_bytes),
            watches: BTreeMap::new(),
            next_view: ViewId(0),
            waiting: None,
            key: Vec::new(),
        }))
    }

    pub(in crate::rocks) fn bytes(&self) -> usize {
        self.0.lock().ranges.bytes()
    }

    pub(in crate::rocks) fn ranges(&self) -> EmptyRanges {
        self.0.lock().ranges.clone()
    }

    /// The database as it is now, for a scan of `range`.
    pub(in crate::rocks) fn view<'a>(&'a self, db: &'a DB, range: KeyRange) -> View<'a> {
        let mut state = self.0.lock();
        let id = state.next_view;
        state.next_view.0 += 1;
        state.watches.insert(id, Watch::new(range));
        View { tracker: self, id, snapshot: db.snapshot(), ranges: state.ranges.clone() }
    }

    /// Runs `write`, which applies `batch` with range tombstones over `tombstoned`. Only one call
    /// may run at a time.
    pub(in crate::rocks) fn write(
        &self,
        batch: &Batch,
        tombstoned: &[KeyRange],
        write: impl FnOnce() -> Result<Write>,
    ) -> Result<Write> {
        self.0.lock().begin_write(batch);
        let outcome = write();
        self.0.lock().end_write(batch, matches!(outcome, Ok(Write::Done)).then_some(tombstoned));
        outcome
    }

    /// See [`EmptyRanges::take_need_to_flush`].
    pub(in crate::rocks) fn take_need_to_flush(&self) -> bool {
        self.0.lock().ranges.take_need_to_flush()
    }
}

impl State {
    fn begin_write(&mut self, batch: &Batch) {
        self.waiting = Some(Vec::new());
        if self.ranges.bytes() == 0 {
            return;
        }
        for op in batch {
            if let Op::Set { prefix, key, .. } | Op::Merge { prefix, key, .. } = op
                && self.ranges.may_have_prefix(prefix.byte())
            {
                self.ranges.cut(prefix.stored_key_in(&mut self.key, key));
            }
        }
    }

    /// `tombstoned` is `None` unless it was done. Then its rows may be there, and the rows that it
    /// removes may be too.
    fn end_write(&mut self, batch: &Batch, tombstoned: Option<&[KeyRange]>) {
        let found = self.waiting.take().unwrap_or_default();
        let found = found.iter().map(|range| (range, Source::Scan));
        let removed = tombstoned.into_iter().flatten().map(|range| (range, Source::RangeTombstone));
        // Until something is added, the cuts from before the write are enough.
        let mut added = false;
        for (range, source) in found.chain(removed) {
            self.ranges.add(&range.start, &range.end, source);
            added = true;
        }
        if self.ranges.bytes() == 0 && self.watches.is_empty() {
            return;
        }
        for op in batch {
            let has_ranges = self.ranges.may_have_prefix(op.prefix().byte());
            let (first, end) = match op {
                Op::Set { prefix, key, .. } | Op::Merge { prefix, key, .. } => {
                    let key = prefix.stored_key_in(&mut self.key, key);
                    self.watches.values_mut().for_each(|watch| watch.note(key));
                    if added && has_ranges {
                        self.ranges.cut(key);
                    }
                    continue;
                }
                _ if !has_ranges || tombstoned.is_none() => continue,
                Op::Remove { prefix, key } => {
                    prefix.stored_key_in(&mut self.key, key);
                    self.key.push(0);
                    (&self.key[..self.key.len() - 1], &self.key[..])
                }
                Op::RemoveRange { prefix, first, end } => {
                    (&prefix.stored_key(first)[..], &prefix.stored_key(end)[..])
                }
            };
            self.ranges.add(first, end, Source::Removal);
            added = true;
        }
    }
}

/// A snapshot of the database, and ranges that are empty in it.
pub(in crate::rocks) struct View<'a> {
    tracker: &'a Tracker,
    id: ViewId,
    snapshot: Snapshot<'a>,
    ranges: EmptyRanges,
}

impl View<'_> {
    pub(in crate::rocks) fn ranges(&self) -> &EmptyRanges {
        &self.ranges
    }

    pub(in crate::rocks) fn read_options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.set_snapshot(&self.snapshot);
        options
    }

    /// Reports that the snapshot has no rows in `first..end`, a part of the view's range.
    pub(in crate::rocks) fn found_empty(&self, first: &[u8], end: &[u8]) {
        let state = &mut *self.tracker.0.lock();
        for part in state.watches[&self.id].untouched(first, end) {
            match &mut state.waiting {
                None => state.ranges.add(&part.start, &part.end, Source::Scan),
                Some(waiting) if waiting.len() < MAX_WAITING => waiting.push(part),
                Some(_) => break,
            }
        }
    }
}

impl Drop for View<'_> {
    fn drop(&mut self) {
        self.tracker.0.lock().watches.remove(&self.id);
    }
}

const MAX_WATCH_BYTES: usize = 128 << 10;

/// What a key takes beside its bytes.
const OVERHEAD: usize = 48;

/// The rows that were written into a scan's range since the scan began, which it cannot see.
///
/// `written` has every key in `range` that was noted. To keep that true in bounded memory, the
/// range shrinks from its end.
struct Watch {
    range: KeyRange,
    written: BTreeSet<Vec<u8>>,
    bytes: usize,
}

impl Watch {
    pub(super) fn new(range: KeyRange) -> Self {
        Self { range, written: BTreeSet::new(), bytes: 0 }
    }

    pub(super) fn note(&mut self, key: &[u8]) {
        if (&self.range.start[..]..&self.range.end[..]).contains(&key)
            && self.written.insert(key.to_vec())
        {
            self.bytes += OVERHEAD + key.len();
        }
        while self.bytes > MAX_WATCH_BYTES
            && let Some(last) = self.written.pop_last()
        {
            self.bytes -= OVERHEAD + last.len();
            self.range.end = last;
        }
    }

    /// The parts of `first..end`, which lies in the scan's range, where nothing was written.
    fn untouched(&self, first: &[u8], end: &[u8]) -> Vec<KeyRange> {
        let end = end.min(&self.range.end);
        let (mut parts, mut start) = (Vec::new(), first.to_vec());
        let written = self.written.range::<[u8], _>((Bound::Included(first), Bound::Unbounded));
        for key in written.take_while(|key| key[..] < *end) {
            parts.push(std::mem::replace(&mut start, [key, &[0][..]].concat())..key.clone());
        }
        parts.push(start..end.to_vec());
        parts.retain(|part| !part.is_empty());
        parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Prefix;

    #[test]
    fn a_finding_leaves_out_the_rows_written_before_it_and_during_it() {
        let folder = tempfile::tempdir().unwrap();
        let (db, tracker) = (DB::open_default(&folder).unwrap(), Tracker::new(1 << 20));
        let view = tracker.view(&db, b"A\0a".into()..b"A\0z".into());
        let set = |key: &[u8], meanwhile: &dyn Fn()| {
            let mut batch = Batch::new();
            batch.set(Prefix::new(b'A'), key, b"");
            let write = || {
                meanwhile();
                Ok(Write::Done)
            };
            tracker.write(&batch, &[], write).unwrap();
        };
        set(b"f", &|| {});
        set(b"m", &|| {
            view.found_empty(b"A\0a", b"A\0z");
            assert_eq!(tracker.bytes(), 0);
        });

        let ranges = tracker.ranges();
        assert_eq!(ranges.next_unknown(b"A\0a"), (&b"A\0f"[..], Some(&b"A\0f\0"[..])));
        assert_eq!(ranges.next_unknown(b"A\0g"), (&b"A\0m"[..], Some(&b"A\0m\0"[..])));
        assert_eq!(ranges.next_unknown(b"A\0n"), (&b"A\0z"[..], None));
    }
}
