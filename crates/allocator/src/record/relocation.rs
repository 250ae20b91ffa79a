use std::ops::Range;

use rangemap::RangeMap;

/// Where a replay has put the bytes that the recording has in use.
///
/// Space that was in use before the recording began has no entry: it is where it was.
#[derive(Default)]
pub(super) struct Relocation {
    /// For each recorded range, what to add to its offsets, wrapping, to get the replayed ones.
    shifts: RangeMap<u64, u64>,
}

impl Relocation {
    /// Notes that the bytes of `recorded` are, in order, at `replayed`.
    pub(super) fn insert(&mut self, recorded: &[Range<u64>], replayed: Vec<Range<u64>>) {
        let mut sources = recorded.iter().filter(|source| !source.is_empty()).cloned();
        let mut source = 0..0;
        for mut target in replayed {
            while !target.is_empty() {
                if source.is_empty() {
                    let Some(next) = sources.next() else { return };
                    source = next;
                }
                let length = (source.end - source.start).min(target.end - target.start);
                let shift = target.start.wrapping_sub(source.start);
                self.shifts.insert(source.start..source.start + length, shift);
                source.start += length;
                target.start += length;
            }
        }
    }

    /// Forgets `recorded`, and returns where its bytes are.
    pub(super) fn remove(&mut self, recorded: Range<u64>) -> Vec<Range<u64>> {
        let mut places: Vec<Range<u64>> = Vec::new();
        if recorded.is_empty() {
            return places;
        }
        let mut add = |place: Range<u64>| match places.last_mut() {
            _ if place.is_empty() => {}
            Some(last) if last.end == place.start => last.end = place.end,
            _ => places.push(place),
        };
        let mut next = recorded.start;
        for (moved, &shift) in self.shifts.overlapping(&recorded) {
            let start = moved.start.max(next);
            add(next..start);
            next = moved.end.min(recorded.end);
            add(start.wrapping_add(shift)..next.wrapping_add(shift));
        }
        add(next..recorded.end);
        self.shifts.remove(recorded);
        places
    }

    /// Where the byte before `offset` is, plus one: a hint to go on from there still means that.
    pub(super) fn follow(&self, offset: u64) -> u64 {
        let shift = offset.checked_sub(1).and_then(|before| self.shifts.get(&before));
        offset.wrapping_add(shift.copied().unwrap_or(0))
    }
}
