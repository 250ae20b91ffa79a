//! Folding a group of batches into one.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use crate::{Batch, MergeRouter, Op, Prefix, Result};

type Key<'a> = (Prefix, &'a [u8]);

/// The place of an operation in its group.
type Time = usize;

/// The order of a key, in words that compare at once. Keys of up to 16 bytes need nothing else.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    prefix: Prefix,
    /// The first bytes, filled up with zeros.
    head: [u64; 2],
    /// The length, or one more than the head's if the key is longer.
    len: u8,
}

impl Rank {
    const HEAD: usize = 16;

    fn of((prefix, key): Key<'_>) -> Self {
        let (mut head, len) = ([0; Self::HEAD], key.len().min(Self::HEAD));
        head[..len].copy_from_slice(&key[..len]);
        let head = u128::from_be_bytes(head);
        let len = key.len().min(Self::HEAD + 1) as u8;
        Self { prefix, head: [(head >> 64) as u64, head as u64], len }
    }
}

/// An operation on one key.
struct Point {
    rank: Rank,
    time: Time,
}

/// All operations of a group, by their time.
struct Timeline<'a>(Vec<Op<'a>>);

impl<'a> Timeline<'a> {
    fn key(&self, point: &Point) -> Key<'a> {
        let (Op::Set { prefix, key, .. }
        | Op::Remove { prefix, key }
        | Op::Merge { prefix, key, .. }
        | Op::RemoveRange { prefix, first: key, .. }) = self.0[point.time];
        (prefix, key)
    }

    #[inline]
    fn compare_keys(&self, a: &Point, b: &Point) -> Ordering {
        a.rank.cmp(&b.rank).then_with(|| match usize::from(a.rank.len) {
            ..=Rank::HEAD => Ordering::Equal,
            _ => self.key(a).cmp(&self.key(b)),
        })
    }

    /// Points by key and then by time, and cuts by their first key.
    fn sorted(&self) -> (Vec<Point>, Vec<Cut<'a>>) {
        let (mut points, mut cuts) = (Vec::with_capacity(self.0.len()), Vec::new());
        for (time, &op) in self.0.iter().enumerate() {
            match op {
                Op::Set { prefix, key, .. }
                | Op::Remove { prefix, key }
                | Op::Merge { prefix, key, .. } => {
                    points.push(Point { rank: Rank::of((prefix, key)), time })
                }
                Op::RemoveRange { prefix, first, end } => {
                    cuts.push(Cut { first: (prefix, first), end: (prefix, end), time })
                }
            }
        }
        // Stable, so each key's points stay in time order.
        points.sort_by(|a, b| self.compare_keys(a, b));
        cuts.sort_unstable_by_key(|cut| cut.first);
        (points, cuts)
    }
}

/// The removal of a range.
struct Cut<'a> {
    first: Key<'a>,
    end: Key<'a>,
    time: Time,
}

impl MergeRouter {
    /// One batch with the effect of all `batches` in order, made in O(n log n).
    ///
    /// It starts with the removed ranges, sorted and disjoint. Then comes at most one operation
    /// for each key, in key order: what was overwritten is gone, and merges are combined.
    ///
    /// Only merges that do not suit each other stay apart.
    ///
    /// Fails only if [`check`](Self::check) refuses one of the batches. So batches that were accepted
    /// one by one can always be folded.
    pub fn fold<'a>(&self, batches: impl IntoIterator<Item = &'a Batch>) -> Result<Batch> {
        let (mut timeline, mut bytes) = (Timeline(Vec::new()), 0);
        for batch in batches {
            bytes += batch.as_bytes().len();
            for op in batch {
                self.check_op(op)?;
                timeline.0.push(op);
            }
        }
        let (points, cuts) = timeline.sorted();

        let mut folded = Batch::with_capacity(bytes);
        push_union(&cuts, &mut folded);
        let mut sweep = Sweep { ahead: &cuts, entered: BinaryHeap::new() };
        let mut scratch = Vec::new();
        for history in points.chunk_by(|a, b| timeline.compare_keys(a, b).is_eq()) {
            let key = timeline.key(&history[0]);
            let cut = sweep.last_cut_over(key);
            let erased = history.partition_point(|point| Some(point.time) < cut);
            if erased < history.len() {
                let ops = history[erased..].iter().map(|point| timeline.0[point.time]);
                self.push_outcome(key, ops, &mut scratch, &mut folded);
            }
        }
        Ok(folded)
    }

    /// Adds the one operation that does what the `history` of a key does.
    fn push_outcome<'a>(
        &self,
        (prefix, key): Key<'_>,
        history: impl DoubleEndedIterator<Item = Op<'a>> + ExactSizeIterator + Clone,
        scratch: &mut Vec<u8>,
        folded: &mut Batch,
    ) {
        let overwrite = history.clone().rposition(|op| !matches!(op, Op::Merge { .. }));
        let history = history.skip(overwrite.unwrap_or(0));
        let mut parts = history.clone().filter_map(|op| match op {
            Op::Set { value: bytes, .. } | Op::Merge { operand: bytes, .. } => Some(bytes),
            Op::Remove { .. } | Op::RemoveRange { .. } => None,
        });

        let Some(mut value) = parts.next() else {
            return folded.remove(prefix, key);
        };
        if let Some(second) = parts.next() {
            value.clone_into(scratch);
            let mut operands = std::iter::once(second).chain(parts);
            if operands.any(|operand| self.merge(prefix, key, scratch, operand).is_err()) {
                // The store is left to spoil this one key, as it would without folding.
                return history.for_each(|op| push_point(op, folded));
            }
            value = scratch;
        }
        match overwrite {
            Some(_) => folded.set(prefix, key, value),
            None => folded.merge(prefix, key, value),
        }
    }
}

fn push_point(op: Op<'_>, folded: &mut Batch) {
    match op {
        Op::Set { prefix, key, value } => folded.set(prefix, key, value),
        Op::Remove { prefix, key } => folded.remove(prefix, key),
        Op::Merge { prefix, key, operand } => folded.merge(prefix, key, operand),
        Op::RemoveRange { .. } => unreachable!("a key's history has no ranges"),
    }
}

/// Adds the fewest ranges that cover the sorted `cuts`.
fn push_union(cuts: &[Cut<'_>], folded: &mut Batch) {
    let mut cuts = cuts.iter().peekable();
    while let Some(&Cut { first: (prefix, first), mut end, .. }) = cuts.next() {
        while let Some(touching) = cuts.next_if(|cut| cut.first <= end) {
            end = end.max(touching.end);
        }
        folded.remove_range(prefix, first, end.1);
    }
}

/// Walks the sorted cuts alongside rising keys.
struct Sweep<'c, 'a> {
    ahead: &'c [Cut<'a>],
    /// Time and end of the cuts that start at or below the current key, the latest on top. One
    /// that has ended stays until it comes to the top.
    entered: BinaryHeap<(Time, Key<'a>)>,
}

impl<'a> Sweep<'_, 'a> {
    fn last_cut_over(&mut self, key: Key<'a>) -> Option<Time> {
        while let [cut, rest @ ..] = self.ahead
            && cut.first <= key
        {
            self.entered.push((cut.time, cut.end));
            self.ahead = rest;
        }
        while self.entered.peek().is_some_and(|&(_, end)| end <= key) {
            self.entered.pop();
        }
        self.entered.peek().map(|&(time, _)| time)
    }
}
