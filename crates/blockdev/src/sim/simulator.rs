//! The one lock around the disk and the holds, and the operations between their beginning and end.
//!
//! An operation ends only when no hold has it, the power is off, or the device is being dropped.
//! Whatever brings one of those about wakes the waiters. No callback runs under the lock.

use bluestore_sync::thread;
use std::ops::Range;
use std::time::Duration;

use bluestore_sync::{Condvar, Mutex, MutexGuard};
use fastrand::Rng;

use super::disk::{Disk, Io};
use super::holds::{HoldId, Holds, Ticket};
use super::medium::Unflushed;
use crate::Completion;
use crate::worker::call_back;

/// An operation that has begun, and that [`Simulator::serve`] is to end.
pub(super) enum Pending {
    Io(Io, Completion),
    Discard(Vec<Range<u64>>, Box<dyn FnOnce() + Send>),
}

pub(super) struct Simulator {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    disk: Disk,
    holds: Holds,
    pending: Vec<(Ticket, Pending)>,
    /// Operations that have begun and whose owner has not been told. A restart waits for them.
    in_flight: usize,
    closed: bool,
}

impl Simulator {
    pub(super) fn new(disk: Disk) -> Self {
        let holds = Holds::default();
        let state = State { disk, holds, pending: Vec::new(), in_flight: 0, closed: false };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    pub(super) fn with_disk<T>(&self, action: impl FnOnce(&mut Disk) -> T) -> T {
        let disk = &mut self.state.lock().disk;
        let result = action(disk);
        self.wake_if_cut(disk);
        result
    }

    pub(super) fn change_holds<T>(&self, change: impl FnOnce(&mut Holds) -> T) -> T {
        self.change(|state| change(&mut state.holds))
    }

    pub(super) fn held(&self, id: HoldId) -> usize {
        self.state.lock().holds.count(id)
    }

    /// Returns how many the hold has, which is less than `count` if `timeout` ran out.
    pub(super) fn wait_until_held(&self, id: HoldId, count: usize, timeout: Duration) -> usize {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| state.holds.count(id) < count, timeout);
        state.holds.count(id)
    }

    /// Begins an operation, and ends it on this thread as soon as nothing holds it.
    pub(super) fn inline<B, T>(
        &self,
        begin: impl FnOnce(&mut Disk, &mut Holds) -> (Ticket, B),
        end: impl FnOnce(&mut Disk, B) -> T,
    ) -> T {
        let mut state = self.state.lock();
        let State { disk, holds, .. } = &mut *state;
        let (ticket, begun) = begin(disk, holds);
        if state.is_held(ticket) {
            state.in_flight += 1;
            self.changed.notify_all();
            self.changed.wait_while(&mut state, |state| state.is_held(ticket));
            state.in_flight -= 1;
        }
        self.wake_if_cut(&state.disk);
        end(&mut state.disk, begun)
    }

    /// Begins an operation, and leaves its end to [`serve`](Self::serve).
    pub(super) fn in_background<B>(
        &self,
        begin: impl FnOnce(&mut Disk, &mut Holds) -> (Ticket, B),
        pending: impl FnOnce(B) -> Pending,
    ) {
        self.change(|state| {
            let (ticket, begun) = begin(&mut state.disk, &mut state.holds);
            state.in_flight += 1;
            state.pending.push((ticket, pending(begun)));
        });
    }

    /// Ends pending operations in random order, until the device is closed and none is left.
    ///
    /// `rng` is the thread's own, so that its timing does not disturb the disk's choices.
    pub(super) fn serve(&self, mut rng: Rng) {
        let mut state = self.state.lock();
        loop {
            let Some(pending) = state.pick(&mut rng) else {
                if state.closed {
                    return;
                }
                self.changed.wait(&mut state);
                // Taking each context as it arrives would complete them all in order.
                if rng.u8(..4) == 0 {
                    MutexGuard::unlocked(&mut state, thread::yield_now);
                }
                continue;
            };
            match pending {
                Pending::Io(io, done) => {
                    let outcome = state.disk.end_io(io);
                    MutexGuard::unlocked(&mut state, || call_back(|| done(outcome)));
                }
                Pending::Discard(extents, done) => {
                    state.disk.end_discard(extents);
                    MutexGuard::unlocked(&mut state, || call_back(done));
                }
            }
            state.in_flight -= 1;
            self.changed.notify_all();
        }
    }

    /// Cuts the power, waits for every operation to end, and starts afresh with no holds.
    pub(super) fn restart(&self, fate: Option<Unflushed>) {
        self.with_disk(|disk| disk.supply.cut());
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.in_flight > 0);
        state.holds.clear();
        state.disk.restart(fate);
    }

    pub(super) fn close(&self) {
        self.change(|state| state.closed = true);
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_all();
        result
    }

    fn wake_if_cut(&self, disk: &Disk) {
        if !disk.supply.is_on() {
            self.changed.notify_all();
        }
    }
}

impl State {
    fn is_held(&self, ticket: Ticket) -> bool {
        self.disk.supply.is_on() && !self.closed && self.holds.has_caught(ticket)
    }

    /// Takes the first operation that is not held, looking round from a random place.
    fn pick(&mut self, rng: &mut Rng) -> Option<Pending> {
        let count = self.pending.len();
        let start = rng.choice(0..count)?;
        let index = (start..count).chain(0..start).find(|&at| !self.is_held(self.pending[at].0))?;
        Some(self.pending.swap_remove(index).1)
    }
}
