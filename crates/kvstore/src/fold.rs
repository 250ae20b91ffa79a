//! Folding a group of batches into one.

use std::collections::BinaryHeap;

use crate::{Batch, MergeRouter, Op, Prefix, Result};

type Key<'a> = (Prefix, &'a [u8]);

/// The place of an operation in its group.
type Time = usize;

/// An operation on one key.
struct Point<'a> {
    key: Key<'a>,
    time: Time,
    op: Op<'a>,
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
    /// Fails if a merge has no operator, or an operand that does not suit what it is combined with.
    pub fn fold<'a>(&self, batches: impl IntoIterator<Item = &'a Batch>) -> Result<Batch> {
        let mut bytes = 0;
        let ops = batches.into_iter().inspect(|batch| bytes += batch.as_bytes().len()).flatten();
        let (points, cuts) = self.sorted(ops)?;

        let mut folded = Batch::with_capacity(bytes);
        push_union(&cuts, &mut folded);
        let mut sweep = Sweep { ahead: &cuts, entered: BinaryHeap::new() };
        let mut scratch = Vec::new();
        for history in points.chunk_by(|a, b| a.key == b.key) {
            let cut = sweep.last_cut_over(history[0].key);
            let erased = history.partition_point(|point| Some(point.time) < cut);
            self.push_outcome(&history[erased..], &mut scratch, &mut folded)?;
        }
        Ok(folded)
    }

    /// Points by key and then by time, and cuts by their first key.
    fn sorted<'a>(
        &self,
        ops: impl Iterator<Item = Op<'a>>,
    ) -> Result<(Vec<Point<'a>>, Vec<Cut<'a>>)> {
        let (mut points, mut cuts) = (Vec::new(), Vec::new());
        for (time, op) in ops.enumerate() {
            self.check_op(op)?;
            match op {
                Op::Set { prefix, key, .. }
                | Op::Remove { prefix, key }
                | Op::Merge { prefix, key, .. } => {
                    points.push(Point { key: (prefix, key), time, op })
                }
                Op::RemoveRange { prefix, first, end } => {
                    cuts.push(Cut { first: (prefix, first), end: (prefix, end), time })
                }
            }
        }
        // Stable, so each key's points stay in time order.
        points.sort_by_key(|point| point.key);
        cuts.sort_unstable_by_key(|cut| cut.first);
        Ok((points, cuts))
    }

    /// Adds the one operation that does what the `history` of a key does.
    fn push_outcome(
        &self,
        history: &[Point<'_>],
        scratch: &mut Vec<u8>,
        folded: &mut Batch,
    ) -> Result<()> {
        let Some(&Point { key: (prefix, key), .. }) = history.first() else { return Ok(()) };
        let overwrite = history.iter().rposition(|point| !matches!(point.op, Op::Merge { .. }));
        let mut parts =
            history[overwrite.unwrap_or(0)..].iter().filter_map(|point| match point.op {
                Op::Set { value: bytes, .. } | Op::Merge { operand: bytes, .. } => Some(bytes),
                Op::Remove { .. } | Op::RemoveRange { .. } => None,
            });

        let Some(mut value) = parts.next() else {
            folded.remove(prefix, key);
            return Ok(());
        };
        if let Some(second) = parts.next() {
            value.clone_into(scratch);
            for operand in std::iter::once(second).chain(parts) {
                self.merge(prefix, key, scratch, operand)?;
            }
            value = scratch;
        }
        match overwrite {
            Some(_) => folded.set(prefix, key, value),
            None => folded.merge(prefix, key, value),
        }
        Ok(())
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
