//! The kv_finalize threads move transactions on: after their direct writes, and from their commit
//! to their end. Each owns the lanes of some sequencers, so the lanes need no locks.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use crossbeam::channel::{Receiver, Sender, unbounded};

use crate::deferred::DeferredBatch;
use crate::in_order::InOrder;
use crate::metrics::Counter;
use crate::progress::Milestone;
use crate::sequencer::{Sequencer, SequencerId, finish_io};
use crate::shared::Shared;
use crate::state::{State, Txc};
use crate::{Error, Result};

/// Something has happened that a transaction waited for. A list is all of one sequencer, in order.
pub(crate) enum Event {
    /// A transaction's own direct writes ended.
    IoEnded(Txc, Result<()>),
    /// These are committed, or the removal of their `L` rows is.
    Committed(Vec<Txc>),
    /// A deferred batch ended.
    BatchEnded(Vec<Txc>, Result<()>),
    /// The extents that these release were discarded.
    Discarded(Vec<Txc>),
    /// A reader left, someone is in a hurry, or the engine stopped.
    Wake,
}

/// The queue of one kv_finalize thread. The throttles bound it.
#[derive(Clone)]
pub(crate) struct Finalizer(Sender<Event>);

impl Finalizer {
    pub(crate) fn new() -> (Self, Receiver<Event>) {
        let (sender, events) = unbounded();
        (Self(sender), events)
    }

    pub(crate) fn send(&self, event: Event) {
        // The thread is gone only if the engine has stopped, and then nothing moves on.
        drop(self.0.send(event));
    }
}

pub(crate) fn run(shared: &Shared, events: Receiver<Event>) -> Result<()> {
    let mut lanes = Lanes::default();
    let mut deadline = None;
    loop {
        let first = match deadline {
            Some(deadline) => events.recv_deadline(deadline).ok(),
            None => events.recv().ok(),
        };
        // Counted before the check, so that a stop which the check misses still has its `Wake` left.
        let waiting = events.len();
        shared.check()?;
        for event in first.into_iter().chain(events.try_iter().take(waiting)) {
            lanes.handle(shared, event)?;
        }
        deadline = lanes.make_progress(shared)?;
    }
}

/// The lanes of the sequencers that have committed transactions under way.
#[derive(Default)]
struct Lanes(BTreeMap<SequencerId, Lane>);

impl Lanes {
    fn of(&mut self, txcs: &[Txc]) -> &mut Lane {
        let sequencer = &txcs[0].sequencer;
        self.0.entry(sequencer.id).or_insert_with(|| Lane::new(sequencer.clone()))
    }

    fn handle(&mut self, shared: &Shared, event: Event) -> Result<()> {
        match event {
            Event::IoEnded(txc, outcome) => {
                outcome?;
                finish_io(shared, txc)?;
                shared.queue.wake();
            }
            Event::Committed(txcs) => {
                let lane = self.of(&txcs);
                for mut txc in txcs {
                    txc.advance(shared);
                    match txc.state() {
                        State::DeferredQueued => lane.pending.push_back(txc),
                        _ => lane.finishing.insert(txc.seq, txc),
                    }
                }
            }
            Event::BatchEnded(mut txcs, outcome) => {
                outcome?;
                self.of(&txcs).batch_running = false;
                txcs.iter_mut().for_each(|txc| txc.advance(shared));
                shared.queue.push_unflushed(txcs);
            }
            Event::Discarded(txcs) => {
                self.of(&txcs).discarding = false;
                finish(shared, txcs)?;
            }
            Event::Wake => {}
        }
        Ok(())
    }

    /// Does all that can be done now, and says when more can be without a new event.
    fn make_progress(&mut self, shared: &Shared) -> Result<Option<Instant>> {
        let urgent = shared.is_hurrying() || shared.deferred_throttle.is_under_pressure();
        let mut deadline = None;
        for lane in self.0.values_mut() {
            let due = lane.start_batch(shared, urgent);
            deadline = deadline.into_iter().chain(due).min();
            lane.finish_ready(shared)?;
        }
        self.0.retain(|_, lane| !lane.is_idle());
        Ok(deadline)
    }
}

/// One sequencer's transactions after their commit.
struct Lane {
    sequencer: Arc<Sequencer>,
    /// Those whose deferred writes have not started.
    pending: VecDeque<Txc>,
    /// One batch runs at a time, since two could write the same bytes.
    batch_running: bool,
    finishing: InOrder<Txc>,
    discarding: bool,
}

impl Lane {
    fn new(sequencer: Arc<Sequencer>) -> Self {
        let finishing = InOrder::starting_at(sequencer.progress.reached(Milestone::Done).next());
        let pending = VecDeque::new();
        Self { sequencer, pending, batch_running: false, finishing, discarding: false }
    }

    fn is_idle(&self) -> bool {
        self.pending.is_empty()
            && !self.batch_running
            && self.finishing.is_empty()
            && !self.discarding
    }

    /// Starts the next deferred batch if it is due, or says when it will be.
    fn start_batch(&mut self, shared: &Shared, urgent: bool) -> Option<Instant> {
        let oldest = self.pending.front().filter(|_| !self.batch_running)?;
        if !urgent && self.pending.len() < shared.options.deferred_batch_ops.get() {
            let due = oldest.in_state_since().checked_add(shared.options.max_delay)?;
            if Instant::now() < due {
                return Some(due);
            }
        }

        let unread = self.pending.iter().take_while(|txc| self.sequencer.pins.allow(txc.seq));
        let mut txcs: Vec<_> = self.pending.drain(..unread.count()).collect();
        if !txcs.is_empty() {
            let mut batch = DeferredBatch::default();
            let writes = txcs.iter_mut().flat_map(|txc| std::mem::take(&mut txc.work.deferred));
            writes.for_each(|write| batch.add(write));
            self.batch_running = true;
            shared.recorder.add(Counter::DeferredBatches, 1);
            let ended = |outcome| Event::BatchEnded(txcs, outcome);
            shared.submit_io(batch.into_io(), &self.sequencer.finalizer, ended);
        }
        None
    }

    /// Ends the transactions that neither an earlier one nor a reader holds back.
    fn finish_ready(&mut self, shared: &Shared) -> Result<()> {
        if self.discarding {
            return Ok(());
        }
        let mut txcs = Vec::new();
        while self.finishing.ready().is_some_and(|seq| self.sequencer.pins.allow(seq)) {
            txcs.extend(self.finishing.pop());
        }
        if shared.options.discard && txcs.iter().any(|txc| txc.cost.release > 0) {
            self.discarding = true;
            shared.discard(released(&txcs), &self.sequencer.finalizer, Event::Discarded(txcs));
            return Ok(());
        }
        finish(shared, txcs)
    }
}

fn released(txcs: &[Txc]) -> Vec<Range<u64>> {
    txcs.iter().flat_map(|txc| txc.work.release.iter().cloned()).collect()
}

fn finish(shared: &Shared, txcs: Vec<Txc>) -> Result<()> {
    let extents = released(&txcs);
    if !extents.is_empty() {
        (shared.release)(&extents).map_err(|error| Error::Caller(error.into()))?;
        // In this order, so that released space is always counted in one place or the other.
        shared.releasing.fetch_sub(txcs.iter().map(|txc| txc.cost.release).sum(), Ordering::SeqCst);
    }
    txcs.into_iter().for_each(|mut txc| txc.advance(shared));
    Ok(())
}
