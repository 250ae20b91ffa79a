use std::collections::BTreeMap;
use std::ops::Range;

/// Where a replay has put the bytes that the recording has in use.
///
/// Space that was in use before the recording began has no entry: it is where it was.
#[derive(Default)]
pub(super) struct Relocation {
    /// From the start of a recorded range to the replayed range of the same length.
    moved: BTreeMap<u64, Range<u64>>,
}

impl Relocation {
    /// Notes that the bytes of `recorded` are, in order, at `replayed`.
    pub(super) fn insert(&mut self, recorded: &[Range<u64>], replayed: Vec<Range<u64>>) {
        let mut sources = recorded.iter().cloned();
        let mut source = 0..0;
        for mut target in replayed {
            while !target.is_empty() {
                if source.is_empty() {
                    let Some(next) = sources.next() else { return };
                    source = next;
                    continue;
                }
                let length = (source.end - source.start).min(target.end - target.start);
                self.moved.insert(source.start, target.start..target.start + length);
                source.start += length;
                target.start += length;
            }
        }
    }

    /// Forgets `recorded`, and returns where its bytes are.
    pub(super) fn remove(&mut self, recorded: Range<u64>) -> Vec<Range<u64>> {
        self.split_at(recorded.start);
        self.split_at(recorded.end);
        let mut places: Vec<Range<u64>> = Vec::new();
        let mut add = |place: Range<u64>| match places.last_mut() {
            _ if place.is_empty() => {}
            Some(last) if last.end == place.start => last.end = place.end,
            _ => places.push(place),
        };
        let mut next = recorded.start;
        for (start, target) in self.moved.extract_if(recorded.clone(), |_, _| true) {
            add(next..start);
            next = start + (target.end - target.start);
            add(target);
        }
        add(next..recorded.end);
        places
    }

    /// Where the byte before `offset` is, plus one: a hint to go on from there still means that.
    pub(super) fn follow(&self, offset: u64) -> u64 {
        match self.moved.range(..offset).next_back() {
            Some((start, target)) if offset - start <= target.end - target.start => {
                target.start + (offset - start)
            }
            _ => offset,
        }
    }

    fn split_at(&mut self, offset: u64) {
        if let Some((start, target)) = self.moved.range_mut(..offset).next_back()
            && offset - start < target.end - target.start
        {
            let tail = target.start + (offset - start)..target.end;
            target.end = tail.start;
            self.moved.insert(offset, tail);
        }
    }
}
