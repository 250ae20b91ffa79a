//! Arithmetic on ranges of bytes.

use std::ops::Range;

use bytes::Bytes;

pub(crate) fn intersection(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

/// The multiples of `grain` inside `range`: empty, and at its end, if it holds no whole one.
pub(crate) fn round_inward(range: &Range<u64>, grain: u64) -> Range<u64> {
    let start = range.start.next_multiple_of(grain).min(range.end);
    start..(range.end / grain * grain).max(start)
}

pub(crate) fn round_outward(range: &Range<u64>, grain: u64) -> Range<u64> {
    range.start / grain * grain..range.end.next_multiple_of(grain)
}

pub(crate) fn total_len<'a>(extents: impl IntoIterator<Item = &'a Range<u64>>) -> u64 {
    extents.into_iter().map(|extent| extent.end - extent.start).sum()
}

/// Appends `extent`, joined to the last one if it continues it.
pub(crate) fn push_joined(extents: &mut Vec<Range<u64>>, extent: Range<u64>) {
    match extents.last_mut() {
        Some(last) if last.end == extent.start => last.end = extent.end,
        _ => extents.push(extent),
    }
}

/// The bytes of `range`, out of `data` that starts at `offset`.
pub(crate) fn slice(data: &Bytes, offset: u64, range: &Range<u64>) -> Bytes {
    data.slice((range.start - offset) as usize..(range.end - offset) as usize)
}

/// The parts of `range` that are in none of `taken`, which are sorted and do not overlap.
pub(crate) fn without(range: Range<u64>, taken: &[Range<u64>]) -> Vec<Range<u64>> {
    let first = taken.partition_point(|taken| taken.end <= range.start);
    let (mut parts, mut start) = (Vec::new(), range.start);
    for taken in taken[first..].iter().take_while(|taken| taken.start < range.end) {
        parts.push(start..taken.start);
        start = taken.end;
    }
    parts.push(start..range.end);
    parts.retain(|part| !part.is_empty());
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_taken_is_cut_out_wherever_it_overlaps() {
        let taken = [0..2, 3..6, 8..9, 9..10, 14..30, 40..50];
        assert_eq!(without(4..20, &taken), [6..8, 10..14]);
        assert_eq!(without(2..41, &taken), [2..3, 6..8, 10..14, 30..40]);
        assert_eq!(without(15..30, &taken), []);
    }
}
