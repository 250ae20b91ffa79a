//! How far a sequencer has come, and who waits for it.
//!
//! A sequencer's transactions pass each milestone in order, so one number per milestone says
//! which of them have.

use bluestore_sync::atomic::{AtomicU64, Ordering};
use bluestore_sync::thread::{self, Thread};
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};

use bluestore_sync::Mutex;

use super::callbacks::{Callback, CallbackQueue};
use crate::error::{Error, Result};
use crate::seq::Seq;

#[derive(Clone, Copy)]
pub(crate) enum Milestone {
    Committed,
    Done,
}

/// Waiters whose wait is over. They are woken when this is dropped, so that a thread can first hand on
/// what others are waiting for: each wake-up is a system call, and may cost the waker its processor.
#[derive(Default)]
pub(crate) struct Wakeups(Vec<Waker>);

impl Drop for Wakeups {
    fn drop(&mut self) {
        // A waker's panic is its own affair, and must not keep the others waiting.
        self.0.drain(..).for_each(|waker| drop(catch_unwind(AssertUnwindSafe(|| waker.wake()))));
    }
}

pub(crate) struct Progress {
    applied: AtomicU64,
    inner: Mutex<Inner>,
    finisher: CallbackQueue,
}

#[derive(Default)]
struct Inner {
    committed: Mark,
    done: Mark,
    callbacks: BTreeMap<Seq, Callback>,
    /// Once set, no mark moves again: a transaction reported as failed is never acknowledged.
    failure: Option<Error>,
}

#[derive(Default)]
struct Mark {
    reached: Seq,
    wakers: BTreeMap<Seq, Vec<Waker>>,
}

impl Inner {
    fn mark(&mut self, milestone: Milestone) -> &mut Mark {
        match milestone {
            Milestone::Committed => &mut self.committed,
            Milestone::Done => &mut self.done,
        }
    }

    fn outcome(&mut self, milestone: Milestone, seq: Seq) -> Option<Result<()>> {
        if self.mark(milestone).reached >= seq {
            return Some(Ok(()));
        }
        self.failure.clone().map(Err)
    }
}

impl Progress {
    pub(super) fn new(finisher: CallbackQueue) -> Self {
        Self { applied: AtomicU64::new(0), inner: Mutex::default(), finisher }
    }

    pub(crate) fn applied(&self) -> Seq {
        Seq(self.applied.load(Ordering::Acquire))
    }

    pub(crate) fn reached(&self, milestone: Milestone) -> Seq {
        self.inner.lock().mark(milestone).reached
    }

    pub(crate) fn mark_applied(&self, seq: Seq) {
        self.applied.fetch_max(seq.0, Ordering::AcqRel);
    }

    /// Adds those who waited for it to `wakeups`.
    pub(crate) fn pass(&self, milestone: Milestone, seq: Seq, wakeups: &mut Wakeups) {
        let mut inner = self.inner.lock();
        if inner.failure.is_some() {
            return;
        }
        let mark = inner.mark(milestone);
        assert_eq!(mark.reached.next(), seq, "a sequencer passes each milestone in order");
        mark.reached = seq;
        wakeups.0.extend(mark.wakers.remove(&seq).into_iter().flatten());
        // Queued under the lock, so that a callback registered later cannot overtake.
        if let Some(callback) = inner.callbacks.remove(&seq) {
            self.finisher.push(callback, Ok(()));
        }
    }

    /// Gives the error to everyone who waits, now or later, for a milestone not yet passed.
    pub(super) fn fail(&self, error: &Error) {
        let mut inner = self.inner.lock();
        let error = inner.failure.get_or_insert_with(|| error.clone()).clone();
        for callback in std::mem::take(&mut inner.callbacks).into_values() {
            self.finisher.push(callback, Err(error.clone()));
        }
        let wakers = [Milestone::Committed, Milestone::Done]
            .map(|milestone| std::mem::take(&mut inner.mark(milestone).wakers));
        drop(inner);
        drop(Wakeups(wakers.into_iter().flat_map(BTreeMap::into_values).flatten().collect()));
    }

    pub(crate) fn outcome(&self, milestone: Milestone, seq: Seq) -> Option<Result<()>> {
        self.inner.lock().outcome(milestone, seq)
    }

    pub(crate) fn poll(&self, milestone: Milestone, seq: Seq, waker: &Waker) -> Poll<Result<()>> {
        let mut inner = self.inner.lock();
        if let Some(outcome) = inner.outcome(milestone, seq) {
            return Poll::Ready(outcome);
        }
        let wakers = inner.mark(milestone).wakers.entry(seq).or_default();
        if !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
        Poll::Pending
    }

    pub(crate) fn wait(&self, milestone: Milestone, seq: Seq) -> Result<()> {
        if let Some(outcome) = self.outcome(milestone, seq) {
            return outcome;
        }
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match self.poll(milestone, seq, &waker) {
                Poll::Ready(outcome) => return outcome,
                Poll::Pending => thread::park(),
            }
        }
    }

    pub(crate) fn on_commit(&self, seq: Seq, callback: Callback) {
        let mut inner = self.inner.lock();
        match inner.outcome(Milestone::Committed, seq) {
            None => drop(inner.callbacks.insert(seq, callback)),
            Some(outcome) => {
                drop(inner);
                self.finisher.push_or_run(callback, outcome);
            }
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
