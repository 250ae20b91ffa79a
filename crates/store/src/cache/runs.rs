//! The cache of reads of more than a few blocks.
//!
//! It keeps each buffer as the device returned it, so neither filling it nor a hit copies a byte.
//! A buffer is found by any address in it, which a hash table could not do.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bluestore_sync::RwLock;
use bytes::Bytes;

use super::scope::Scope;
use crate::blockdev::AlignedBuf;

/// The memory of a run besides its buffer: its place in the tree, and the buffer's reference count.
const OVERHEAD: u64 = 200;

/// Bytes that follow each other on the device.
#[derive(Clone)]
pub(crate) struct CachedRun {
    start: u64,
    data: Bytes,
}

impl CachedRun {
    pub(crate) fn addresses(&self) -> Range<u64> {
        self.start..self.start + self.data.len() as u64
    }

    pub(crate) fn part(&self, addresses: Range<u64>) -> Bytes {
        crate::ranges::slice(&self.data, self.start, &addresses)
    }

    fn memory(&self) -> u64 {
        AlignedBuf::memory_for(self.data.len()) as u64 + OVERHEAD
    }
}

type Place = (Scope, u64);

#[derive(Default)]
pub(super) struct Runs {
    state: RwLock<State>,
    /// That of `state`, for those who need no lock while it is 0.
    memory: AtomicU64,
}

#[derive(Default)]
struct State {
    /// No two overlap. The flag is set by a hit, and spares a run once.
    runs: BTreeMap<Place, (CachedRun, AtomicBool)>,
    /// Where eviction goes on, like the hand of a clock.
    hand: Option<Place>,
    memory: u64,
    capacity: u64,
}

impl Runs {
    /// The run that holds `address`.
    pub(super) fn get(&self, scope: Scope, address: u64) -> Option<CachedRun> {
        if self.memory() == 0 {
            return None;
        }
        let state = self.state.read();
        let (run, used) = state.last_in(scope, &(address..address + 1))?;
        used.store(true, Relaxed);
        Some(run.clone())
    }

    pub(super) fn insert(&self, scope: Scope, start: u64, data: Bytes) {
        let run = CachedRun { start, data };
        self.change(|state| {
            if let Some(room) = state.capacity.checked_sub(run.memory()) {
                state.forget(scope, &run.addresses());
                state.shrink_to(room);
                state.memory += run.memory();
                state.runs.insert((scope, start), (run, AtomicBool::new(false)));
            }
        });
    }

    /// Drops every run that has a byte of `extent`.
    pub(super) fn forget(&self, scope: Scope, extent: &Range<u64>) {
        if self.memory() > 0 {
            self.change(|state| state.forget(scope, extent));
        }
    }

    pub(super) fn set_capacity(&self, bytes: u64) {
        self.change(|state| {
            state.capacity = bytes;
            state.shrink_to(bytes);
        });
    }

    pub(super) fn memory(&self) -> u64 {
        self.memory.load(Relaxed)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.write();
        change(&mut state);
        self.memory.store(state.memory, Relaxed);
    }
}

impl State {
    fn last_in(&self, scope: Scope, extent: &Range<u64>) -> Option<&(CachedRun, AtomicBool)> {
        let (_, last) = self.runs.range((scope, 0)..(scope, extent.end)).next_back()?;
        (last.0.addresses().end > extent.start).then_some(last)
    }

    fn forget(&mut self, scope: Scope, extent: &Range<u64>) {
        while let Some((run, _)) = self.last_in(scope, extent) {
            self.remove((scope, run.start));
        }
    }

    fn remove(&mut self, place: Place) {
        self.memory -= self.runs.remove(&place).map_or(0, |(run, _)| run.memory());
    }

    fn shrink_to(&mut self, bytes: u64) {
        while self.memory > bytes {
            let ahead = self.hand.and_then(|hand| self.runs.range(hand..).next());
            let Some((&place, (_, used))) = ahead.or(self.runs.first_key_value()) else { return };
            self.hand = Some((place.0, place.1 + 1));
            if !used.swap(false, Relaxed) {
                self.remove(place);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn starts(runs: &Runs, scope: Scope, addresses: &[u64]) -> Vec<Option<u64>> {
        addresses.iter().map(|&address| runs.get(scope, address).map(|run| run.start)).collect()
    }

    #[test]
    fn a_run_answers_for_its_own_bytes_until_one_of_them_changes() {
        let (runs, scope) = (Runs::default(), Scope::default());
        runs.set_capacity(1 << 20);
        for start in [100, 200, 300] {
            runs.insert(scope, start, vec![0; 100].into());
        }
        let edges = [99, 100, 199, 200, 399, 400];
        let all = [None, Some(100), Some(100), Some(200), Some(300), None];
        assert_eq!(starts(&runs, scope, &edges), all);
        assert_eq!(starts(&runs, Scope::default(), &[100, 399]), [None, None]);
        runs.forget(scope, &(199..300));
        assert_eq!(starts(&runs, scope, &edges), [None, None, None, None, Some(300), None]);
    }

    #[test]
    fn a_run_weighs_what_its_buffer_takes() {
        let (runs, scope) = (Runs::default(), Scope::default());
        runs.set_capacity(1 << 20);
        runs.insert(scope, 0, AlignedBuf::zeroed(132 << 10).freeze());
        assert_eq!(runs.memory(), (144 << 10) + OVERHEAD);
    }

    #[test]
    fn a_run_in_use_outlasts_a_stream_of_others_within_the_capacity() {
        let (runs, scope) = (Runs::default(), Scope::default());
        runs.set_capacity(40_000);
        for start in (0..100).rev() {
            runs.insert(scope, start * 1000, vec![0; 1000].into());
            assert!(runs.get(scope, 99_000).is_some() && runs.memory() <= 40_000);
        }
    }
}
