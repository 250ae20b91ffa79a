//! The removed objects whose space is still to come back.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bluestore_sync::atomic::{AtomicU64, Ordering::SeqCst};
use bluestore_sync::{Condvar, Mutex};

use super::locks::Collection;
use crate::format::keys::Id;

/// The id of a row of garbage, and the collection that removed it. Its steps follow that on the
/// same sequencer, so that they free nothing under an earlier read or write.
pub(crate) type Removed = (Id, Arc<Collection>);

#[derive(Default)]
pub(crate) struct GarbageQueue {
    /// Held through a step.
    turn: Mutex<()>,
    state: Mutex<State>,
    changed: Condvar,
    pushed: AtomicU64,
    finished: AtomicU64,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Removed>,
    is_closed: bool,
}

/// All garbage that there was at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Backlog(u64);

/// Whether a step was the last for its row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Collected {
    Some,
    All,
}

impl GarbageQueue {
    pub(crate) fn push(&self, removed: Removed) {
        let mut state = self.state.lock();
        state.waiting.push_back(removed);
        self.pushed.fetch_add(1, SeqCst);
        self.changed.notify_all();
    }

    pub(crate) fn backlog(&self) -> Backlog {
        Backlog(self.pushed.load(SeqCst))
    }

    pub(crate) fn has_finished(&self, backlog: Backlog) -> bool {
        self.finished.load(SeqCst) >= backlog.0
    }

    /// Has `step` work on the oldest, and says whether there was one.
    pub(crate) fn step(&self, step: impl FnOnce(Removed) -> Collected) -> bool {
        let _turn = self.turn.lock();
        let Some(oldest) = self.state.lock().waiting.front().cloned() else { return false };
        if step(oldest) == Collected::All {
            self.state.lock().waiting.pop_front();
            self.finished.fetch_add(1, SeqCst);
        }
        true
    }

    /// Repeats `work` until all that are waiting now are finished, or it says that it did none.
    pub(crate) fn finish(&self, work: impl Fn() -> bool) {
        let backlog = self.backlog();
        while !self.has_finished(backlog) && work() {}
    }

    /// Waits for `pause`, and then until there is garbage. False once the queue is closed.
    pub(crate) fn wait(&self, pause: Duration) -> bool {
        let mut state = self.state.lock();
        if !pause.is_zero() {
            self.changed.wait_while_for(&mut state, |state| !state.is_closed, pause);
        }
        self.changed.wait_while(&mut state, |state| state.waiting.is_empty() && !state.is_closed);
        !state.is_closed
    }

    pub(crate) fn set_closed(&self, is_closed: bool) {
        self.state.lock().is_closed = is_closed;
        self.changed.notify_all();
    }

    /// Leaves all to the next mount. No step may be under way.
    pub(crate) fn forget(&self) {
        let forgotten = std::mem::take(&mut self.state.lock().waiting);
        self.finished.fetch_add(forgotten.len() as u64, SeqCst);
    }
}
