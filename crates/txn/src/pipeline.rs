//! The state machine: which stage takes a transaction next.
//!
//! ```text
//! Prepare -> AioWait -> IoDone -> KvQueued -> KvSubmitted -> KvDone -> Finishing -> Done
//!                                                              |          ^
//!                                                      DeferredQueued -> DeferredCleanup
//! ```
//!
//! The stages do not call each other. Each hands its transactions back, and the methods here, which
//! stand in the order of a transaction's life, pass them on. The pipeline has no lock and no thread
//! of its own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use crate::admission::Admission;
use crate::commit::{CommitLog, CommitQueue, Downstream, Group, Synced, Turn};
use crate::context::{TransContext, Txc};
use crate::deferred::{self, DeferredQueue};
use crate::error::{Error, Result};
use crate::events::{Event, Mailbox};
use crate::io::{AsyncIo, IoOrder};
use crate::metrics::{Counter, Meter};
use crate::options::Options;
use crate::release::{Next, ReleaseQueue, Releaser, released_by};
use crate::seq::Seq;
use crate::sequencer::{CallbackQueue, Milestone, Sequencer, Sequencers, Wakeups};
use crate::state::State;
use crate::transaction::{Haste, Transaction};
use crate::urgency::{Urgency, Urgent};
use crate::write::io_context;
use bluestore_sync::now;

pub(crate) struct Pipeline {
    sequencers: Sequencers,
    pub(crate) admission: Admission,
    /// Direct writes up to this size skip `io`, and go down with their group.
    gather_bytes: u64,
    io: AsyncIo,
    queue: CommitQueue,
    pub(crate) log: Arc<dyn CommitLog>,
    /// One for each kv_finalize thread, which owns a deferred queue and a release queue.
    mailboxes: Vec<Mailbox>,
    pub(crate) releaser: Releaser,
    urgency: Urgency,
    pub(crate) meter: Arc<Meter>,
}

/// What a pipeline is made of.
pub(crate) struct Stages {
    pub(crate) admission: Admission,
    pub(crate) io: AsyncIo,
    pub(crate) log: Arc<dyn CommitLog>,
    pub(crate) mailboxes: Vec<Mailbox>,
    pub(crate) releaser: Releaser,
}

/// A transaction's way, from top to bottom.
impl Pipeline {
    /// Leaves the current state for the next. The owner of `txc` calls this when what the state
    /// waits for has happened.
    fn advance(&self, txc: &mut TransContext, at: Instant) {
        let next = match txc.state() {
            // The submitting thread.
            State::Prepare => State::AioWait,
            // The submitting thread or, if that does not wait for its writes, kv_finalize.
            State::AioWait => State::IoDone,
            State::IoDone => State::KvQueued,
            // The leader of the group: kv_sync, or a submitter that found it idle.
            State::KvQueued => State::KvSubmitted,
            State::KvSubmitted => State::KvDone,
            // kv_finalize, from here on.
            State::KvDone if txc.cost().deferred > 0 => State::DeferredQueued,
            State::KvDone => State::Finishing,
            State::DeferredQueued => State::DeferredCleanup,
            State::DeferredCleanup => {
                self.admission.deferred_ended(txc.cost());
                State::Finishing
            }
            State::Finishing => State::Done,
            State::Done => unreachable!("a transaction that is done is dropped"),
        };
        txc.enter(next, at);
    }

    /// Admits a transaction and numbers it. One whose direct writes do not go with its group is
    /// returned, to have them [started](Self::start_writes) or [run](Self::run_writes). The caller
    /// then either [leads a group](Self::lead_if_idle) or [wakes a leader](Self::wake_leader).
    pub(crate) fn submit(
        &self,
        sequencer: &Arc<Sequencer>,
        order: &IoOrder,
        mut work: Transaction,
    ) -> Result<(Seq, Option<Txc>)> {
        let started = now();
        self.check()?;
        self.admission.validate(&mut work)?;
        let (cost, checks) = (work.cost(), self.log.checks(work.direct()));
        self.admission.admit(cost, || self.expedite());
        self.check()?;
        self.releaser.expect(cost);
        self.meter.add(Counter::DirectBytes, cost.direct);
        self.meter.add(Counter::DeferredBytes, cost.deferred);

        self.guard("submitting", || {
            let mut txc = TransContext::new(sequencer.clone(), work, cost, checks, started);
            let seq = txc.seq();
            deferred::add_row(&mut txc);
            let admitted = now();
            self.advance(&mut txc, admitted);
            match cost.direct <= self.gather_bytes {
                true => self.io_ended(txc, order, admitted).map(|()| (seq, None)),
                false => Ok((seq, Some(txc))),
            }
        })
    }

    pub(crate) fn start_writes(&self, mut txc: Txc, order: Arc<IoOrder>) {
        let (io, mailbox) = (io_context(txc.work.take_direct()), self.mailbox(&txc).clone());
        let ended = move |outcome| mailbox.send(Event::IoEnded(txc, order, outcome));
        // The transaction's waiters hear of a failure.
        _ = self.guard("submitting", || {
            self.io.submit(io, ended);
            Ok(())
        });
    }

    pub(crate) fn run_writes(&self, mut txc: Txc, order: &IoOrder) -> Result<()> {
        self.guard("submitting", || {
            self.io.run(io_context(txc.work.take_direct()))?;
            self.io_ended(txc, order, now())
        })
    }

    /// Queues for commit each transaction of the sequencer whose turn has come.
    fn io_ended(&self, mut txc: Txc, order: &IoOrder, at: Instant) -> Result<()> {
        self.advance(&mut txc, at);
        order.pass(txc, |mut txc| {
            self.check()?;
            self.log.before_queueing(&mut txc)?;
            self.advance(&mut txc, at);
            self.queue.push(txc);
            Ok(())
        })
    }

    pub(crate) fn wake_leader(&self) {
        self.queue.wake();
    }

    /// Waits for a group, and leads it. Returns false once the engine has stopped.
    pub(crate) fn lead_next(&self) -> bool {
        self.queue.take().map(|turn| self.lead(turn)).is_some()
    }

    pub(crate) fn lead_if_idle(&self) {
        if let Some(turn) = self.queue.try_take() {
            self.meter.add(Counter::GroupsLedBySubmitter, 1);
            self.lead(turn);
        }
    }

    /// Takes a group as far as it can go now. A failure poisons the engine before the turn ends,
    /// so no later group gets past it.
    fn lead(&self, turn: Turn) {
        let to_sync = match turn {
            Turn::Write(group) => {
                self.queue.end_write(self.guard("kv_sync", || self.write(group)).ok())
            }
            Turn::Sync(group) => Some(group),
        };
        if let Some(group) = to_sync {
            let mut acknowledged = Wakeups::default();
            let synced = self.guard("kv_sync", || self.sync(group, &mut acknowledged));
            self.queue.end_sync(synced.unwrap_or_default());
        }
    }

    fn write(&self, mut group: Group) -> Result<Group> {
        self.check()?;
        self.log.write(&mut group)?;
        let written = now();
        group.txcs_mut().for_each(|txc| self.advance(txc, written));
        Ok(group)
    }

    /// Makes a group durable, and acknowledges it.
    fn sync(&self, mut group: Group, wakeups: &mut Wakeups) -> Result<Synced> {
        self.check()?;
        self.log.sync(&mut group)?;
        let durable = now();
        let synced = Synced {
            flushed: group.take_unflushed(),
            wants_seal: self.log.wants_seal(),
            callers: group.txcs().iter().filter(|txc| txc.work.haste() == Haste::Awaited).count(),
            took: group.record_in(&self.meter, durable),
        };
        for txc in group.txcs_mut() {
            self.advance(txc, durable);
            txc.sequencer().progress.pass(Milestone::Committed, txc.seq(), wakeups);
        }
        self.log.acknowledged(group, self);
        Ok(synced)
    }

    /// Moves on the transactions that waited for `event`.
    pub(crate) fn handle(
        &self,
        event: Event,
        deferred: &mut DeferredQueue,
        release: &mut ReleaseQueue,
    ) -> Result<()> {
        let at = now();
        match event {
            Event::IoEnded(txc, order, outcome) => {
                outcome?;
                self.io_ended(txc, &order, at)?;
                self.wake_leader();
            }
            Event::Committed(txcs) => {
                for mut txc in txcs {
                    self.advance(&mut txc, at);
                    match txc.state() {
                        State::DeferredQueued => deferred.push(txc),
                        _ => release.push(txc),
                    }
                }
            }
            // Back to the commit stage: one group flushes the writes, the next removes their rows.
            Event::BatchEnded(mut txcs, outcome) => {
                outcome?;
                deferred.batch_ended(txcs[0].sequencer().id);
                txcs.iter_mut().for_each(|txc| self.advance(txc, at));
                self.queue.push_unflushed(txcs);
            }
            Event::Discarded(txcs) => {
                release.discard_ended(txcs[0].sequencer().id);
                self.finish(txcs)?;
            }
            Event::Wake => {}
        }
        Ok(())
    }

    /// Starts the deferred batches that are due, and says when the next will be.
    pub(crate) fn start_deferred(&self, deferred: &mut DeferredQueue) -> Option<Instant> {
        let urgent = self.urgency.is_raised() || self.admission.is_short_of_deferred_room();
        deferred.start_due(urgent, |io, txcs| {
            self.meter.add(Counter::DeferredBatches, 1);
            let mailbox = self.mailbox(&txcs[0]).clone();
            self.io.submit(io, move |ended| mailbox.send(Event::BatchEnded(txcs, ended)));
        })
    }

    pub(crate) fn release_ready(&self, release: &mut ReleaseQueue) -> Result<()> {
        release.take_ready(|next| match next {
            Next::Discard(txcs) => {
                let mailbox = self.mailbox(&txcs[0]).clone();
                self.io.discard(released_by(&txcs), move || mailbox.send(Event::Discarded(txcs)));
                Ok(())
            }
            Next::Finish(txcs) => self.finish(txcs),
        })
    }

    fn finish(&self, txcs: Vec<Txc>) -> Result<()> {
        self.releaser.release(&txcs)?;
        let (at, mut wakeups) = (now(), Wakeups::default());
        for mut txc in txcs {
            self.advance(&mut txc, at);
            self.meter.record(&txc.timeline());
            txc.sequencer().progress.pass(Milestone::Done, txc.seq(), &mut wakeups);
        }
        Ok(())
    }

    fn mailbox(&self, txc: &TransContext) -> &Mailbox {
        txc.sequencer().id.pick(&self.mailboxes)
    }
}

/// Where the log hands its groups back. When the key-value store gets a group's rows depends on the
/// log, so that is not a state.
impl Downstream for Pipeline {
    fn applied(&self, group: &Group) {
        group.txcs().iter().for_each(|txc| txc.sequencer().progress.mark_applied(txc.seq()));
        self.admission.applied(group.txcs().iter().map(|txc| txc.cost()));
    }

    fn finalize(&self, group: Group) {
        for txcs in group.into_lists() {
            self.mailbox(&txcs[0]).send(Event::Committed(txcs));
        }
    }
}

/// What concerns all stages at once: starting, draining and stopping.
impl Pipeline {
    pub(crate) fn new(
        stages: Stages,
        options: &Options,
        urgency: Urgency,
        meter: Arc<Meter>,
    ) -> Self {
        let Stages { admission, io, log, mailboxes, releaser } = stages;
        Self {
            sequencers: Sequencers::default(),
            admission,
            gather_bytes: options.gather_bytes,
            io,
            queue: CommitQueue::new(log.max_group_bytes(), options, urgency.clone()),
            log,
            mailboxes,
            releaser,
            urgency,
            meter,
        }
    }

    pub(crate) fn add_sequencer(&self, finishers: &[CallbackQueue]) -> Arc<Sequencer> {
        self.sequencers.add(|id| {
            let mailbox = id.pick(&self.mailboxes).clone();
            Sequencer::new(id, id.pick(finishers).clone(), move || mailbox.send(Event::Wake))
        })
    }

    /// Waits until each sequencer is done up to its number.
    pub(crate) fn drain_to(&self, targets: &[(Arc<Sequencer>, Seq)]) -> Result<()> {
        self.check()?;
        let mut urgent = None;
        for (sequencer, seq) in targets {
            if sequencer.progress.reached(Milestone::Done) < *seq {
                urgent.get_or_insert_with(|| self.expedite());
                sequencer.progress.wait(Milestone::Done, *seq)?;
            }
        }
        Ok(())
    }

    /// Waits until all that was submitted so far is done.
    pub(crate) fn drain(&self) -> Result<()> {
        let all = self.sequencers.live().into_iter();
        self.drain_to(&all.map(|one| (one.clone(), one.submitted())).collect::<Vec<_>>())
    }

    /// Keeps background work from waiting for more, until the result is dropped.
    fn expedite(&self) -> Urgent<'_> {
        let urgent = self.urgency.raise();
        self.queue.wake_all();
        self.log.expedite();
        self.wake_finalizers();
        urgent
    }

    fn wake_finalizers(&self) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(Event::Wake));
    }

    /// Fails once the engine has stopped.
    pub(crate) fn check(&self) -> Result<()> {
        self.sequencers.check()
    }

    /// Runs a step that the engine cannot go on without. An error or a panic poisons it.
    pub(crate) fn guard<T>(
        &self,
        who: &'static str,
        step: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let outcome = catch_unwind(AssertUnwindSafe(step));
        outcome.unwrap_or(Err(Error::WorkerPanicked(who))).map_err(|cause| {
            if self.check().is_ok() {
                tracing::error!(%cause, "the store is poisoned");
            }
            self.stop(Error::Poisoned(Box::new(cause)))
        })
    }

    /// Ends all work and wakes all waiters. Returns the first reason that it was given.
    pub(crate) fn stop(&self, reason: Error) -> Error {
        let reason = self.sequencers.fail(reason);
        self.admission.stop();
        self.queue.stop();
        self.log.stop();
        self.wake_finalizers();
        reason
    }

    /// After [`stop`](Self::stop), waits until nothing is being written.
    pub(crate) fn wait_until_quiet(&self) {
        self.queue.wait_until_idle();
        self.io.close();
    }
}
