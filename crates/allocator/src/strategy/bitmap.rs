//! Three levels of fixed size: a bit for each block, the longest free run in each *group* of
//! blocks, and the longest of those in each *region* of groups.

use std::iter;

use super::Strategy;
use super::bits::{Bits, State};
use crate::extent::{Extent, Want};
use crate::probe;

/// A group's bits fill one cache line.
const GROUP_BLOCKS: u64 = 512;
const REGION_GROUPS: usize = 512;

/// Summaries count runs only as far as they lie within one group.
pub(crate) struct Bitmap {
    blocks: u64,
    bits: Bits,
    groups: Vec<i16>,
    regions: Vec<i16>,
}

impl Bitmap {
    pub(crate) fn new(blocks: u64) -> Self {
        let groups = blocks.div_ceil(GROUP_BLOCKS) as usize;
        Self {
            blocks,
            bits: Bits::new(blocks),
            groups: vec![0; groups],
            regions: vec![0; groups.div_ceil(REGION_GROUPS)],
        }
    }

    /// The first piece from the hint on, wrapping round, that is as long as wanted. Failing that,
    /// one that is at least half as long as the best that the summaries know of.
    pub(super) fn find(&self, want: Want) -> Option<Extent> {
        let at_hint = self.run_from(want.hint, want);
        if let Some(piece) = want.cut(at_hint, 0, want.blocks) {
            return Some(piece);
        }
        let longest = longest(&self.regions) as u64;
        let best =
            if want.blocks <= longest { want.blocks } else { 1 << longest.checked_ilog2()? };
        let mut at_least = best.max(want.unit);
        loop {
            let found = self
                .first_fit(want, want.hint, at_least)
                .or_else(|| self.first_fit(want, 0, at_least));
            if found.is_some() || at_least == want.unit {
                return found;
            }
            at_least = want.round_up(at_least / 2);
        }
    }

    /// Widens `extent` over the free blocks on each side of it, and removes those.
    pub(super) fn absorb_neighbours(&mut self, extent: Extent) -> Extent {
        let start =
            self.bits.last(State::Used, Extent::new(0, extent.start)).map_or(0, |used| used + 1);
        let run = Extent::new(start, self.run_end(Extent::new(extent.end, self.blocks)));
        for side in run.around(extent) {
            if !side.is_empty() {
                self.set(side, State::Used);
            }
        }
        run
    }

    fn first_fit(&self, want: Want, mut from: u64, at_least: u64) -> Option<Extent> {
        loop {
            let group = self.next_group(from, at_least.min(GROUP_BLOCKS))?;
            from = from.max(group.start);
            while let Some(start) =
                self.bits.first(State::Free, Extent::new(from.min(group.end), group.end))
            {
                probe::examined();
                let run = self.run_from(start, want);
                if let Some(piece) = want.cut(run, 0, at_least) {
                    return Some(piece);
                }
                from = run.end;
            }
            from = from.max(group.end);
        }
    }

    /// The free blocks from `start` on, as far as they could be of use to `want`.
    fn run_from(&self, start: u64, want: Want) -> Extent {
        let limit = (want.round_up(start) + want.blocks).min(self.blocks);
        Extent::new(start, self.run_end(Extent::new(start, limit)))
    }

    fn run_end(&self, within: Extent) -> u64 {
        self.bits.first(State::Used, within).unwrap_or(within.end)
    }

    /// The first group, from the one that holds block `from` on, with a run of `blocks`.
    fn next_group(&self, from: u64, blocks: u64) -> Option<Extent> {
        if from >= self.blocks {
            return None;
        }
        let mut group = (from / GROUP_BLOCKS) as usize;
        loop {
            let region = next_at_least(&self.regions, group / REGION_GROUPS, blocks as i16)?;
            let end = self.groups.len().min((region + 1) * REGION_GROUPS);
            match next_at_least(
                &self.groups[..end],
                group.max(region * REGION_GROUPS),
                blocks as i16,
            ) {
                Some(found) => return Some(self.group_extent(found)),
                None => group = (region + 1) * REGION_GROUPS,
            }
        }
    }

    fn group_extent(&self, group: usize) -> Extent {
        let start = group as u64 * GROUP_BLOCKS;
        Extent::new(start, self.blocks.min(start + GROUP_BLOCKS))
    }

    pub(super) fn set(&mut self, extent: Extent, state: State) {
        self.bits.set(extent, state);
        let groups =
            (extent.start / GROUP_BLOCKS) as usize..extent.end.div_ceil(GROUP_BLOCKS) as usize;
        let regions = groups.start / REGION_GROUPS..groups.end.div_ceil(REGION_GROUPS);
        for group in groups {
            self.groups[group] = self.bits.longest_run(self.group_extent(group)) as i16;
        }
        for region in regions {
            let end = self.groups.len().min((region + 1) * REGION_GROUPS);
            self.regions[region] = longest(&self.groups[region * REGION_GROUPS..end]);
        }
    }
}

/// Summaries are signed because baseline x86-64 has a vector maximum for `i16` but not for `u16`.
fn longest(summaries: &[i16]) -> i16 {
    summaries.iter().fold(0, |longest, &run| longest.max(run))
}

/// Rules out a cache line of summaries at a time.
fn next_at_least(summaries: &[i16], from: usize, blocks: i16) -> Option<usize> {
    const LINE: usize = 32;
    let mut lines = summaries.get(from..)?.chunks(LINE).inspect(|_| probe::examined());
    let start = from + LINE * lines.position(|line| longest(line) >= blocks)?;
    Some(start + summaries[start..].iter().position(|&run| run >= blocks)?)
}

impl Strategy for Bitmap {
    fn take(&mut self, want: Want) -> Option<Extent> {
        let piece = self.find(want)?;
        self.set(piece, State::Used);
        Some(piece)
    }

    fn insert(&mut self, extent: Extent) {
        self.set(extent, State::Free);
    }

    fn remove(&mut self, extent: Extent) -> bool {
        let free = self.run_end(extent) == extent.end;
        if free {
            self.set(extent, State::Used);
        }
        free
    }

    fn any_free(&self, extent: Extent) -> bool {
        self.bits.first(State::Free, extent).is_some()
    }

    fn runs(&self) -> impl Iterator<Item = Extent> {
        let mut end = 0;
        iter::from_fn(move || {
            let start = self.bits.first(State::Free, Extent::new(end, self.blocks))?;
            end = self.run_end(Extent::new(start, self.blocks));
            Some(Extent::new(start, end))
        })
    }

    fn heap_bytes(&self) -> usize {
        self.bits.heap_bytes() + (self.groups.len() + self.regions.len()) * size_of::<i16>()
    }
}
