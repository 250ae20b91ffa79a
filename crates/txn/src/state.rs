//! The state machine that every transaction goes through.
//!
//! ```text
//! Prepare -> AioWait -> IoDone -> KvQueued -> KvSubmitted -> KvDone -> Finishing -> Done
//!                                                              |          ^
//!                                                      DeferredQueued -> DeferredCleanup
//! ```
//!
//! A [`TransContext`] has one owner at a time. The owner calls [`TransContext::advance`] when what
//! the current state waits for has happened, and passes the context on.

use std::sync::Arc;
use std::time::Instant;

use crate::commit::WriteCheck;
use crate::sequencer::{Seq, Sequencer};
use crate::shared::Shared;
use crate::trace::Timeline;
use crate::transaction::Transaction;

/// Where a transaction is on its way. Each state is named for what has happened, and described by
/// what it waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum State {
    /// Waits for the throttles.
    Prepare,
    /// Waits for its own direct writes. Small ones go down later, with the group.
    AioWait,
    /// Waits for the earlier transactions of its sequencer to get this far.
    IoDone,
    /// Waits for its group to be formed and written.
    KvQueued,
    /// Waits for its group to become durable.
    KvSubmitted,
    /// Acknowledged. In the journal, waits for a later record to vouch for its own.
    KvDone,
    /// Waits for its deferred writes to be written in place.
    DeferredQueued,
    /// Waits for those writes to be flushed, and then for their `L` row to be durably gone.
    DeferredCleanup,
    /// Waits for earlier transactions, readers and discards, so that its space can be reused.
    Finishing,
    /// Nothing is left of it.
    Done,
}

impl State {
    pub(crate) const COUNT: usize = Self::Done as usize + 1;
    pub(crate) const ALL: [Self; Self::COUNT] = {
        use State::*;
        [
            Prepare,
            AioWait,
            IoDone,
            KvQueued,
            KvSubmitted,
            KvDone,
            DeferredQueued,
            DeferredCleanup,
            Finishing,
            Done,
        ]
    };

    /// The name of the state's latency histogram, as BlueStore spells it.
    pub(crate) fn latency_name(self) -> &'static str {
        match self {
            Self::Prepare => "state_prepare_lat",
            Self::AioWait => "state_aio_wait_lat",
            Self::IoDone => "state_io_done_lat",
            Self::KvQueued => "state_kv_queued_lat",
            Self::KvSubmitted => "state_kv_submitted_lat",
            Self::KvDone => "state_kv_done_lat",
            Self::DeferredQueued => "state_deferred_queued_lat",
            Self::DeferredCleanup => "state_deferred_cleanup_lat",
            Self::Finishing => "state_finishing_lat",
            Self::Done => "state_done_lat",
        }
    }
}

/// What a transaction holds of the throttles, and what it will release.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    pub(crate) bytes: u64,
    pub(crate) direct: u64,
    pub(crate) deferred: u64,
    pub(crate) release: u64,
}

/// A transaction on its way. Each part of `work` is taken out when it is used.
pub(crate) struct TransContext {
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) seq: Seq,
    pub(crate) work: Transaction,
    /// What proves to the journal's replay that the direct writes landed.
    pub(crate) checks: Vec<WriteCheck>,
    pub(crate) cost: Cost,
    state: State,
    entered: [Option<Instant>; State::COUNT],
}

/// Contexts move between queues a lot, and are too large to copy each time.
pub(crate) type Txc = Box<TransContext>;

impl TransContext {
    pub(crate) fn new(
        sequencer: Arc<Sequencer>,
        seq: Seq,
        work: Transaction,
        cost: Cost,
        started: Instant,
    ) -> Txc {
        let mut entered = [None; State::COUNT];
        entered[State::Prepare as usize] = Some(started);
        Box::new(Self {
            sequencer,
            seq,
            work,
            checks: Vec::new(),
            cost,
            state: State::Prepare,
            entered,
        })
    }

    /// Leaves the current state for the next.
    pub(crate) fn advance(&mut self, shared: &Shared) {
        let next = match self.state {
            // The submitting thread.
            State::Prepare => State::AioWait,
            // The submitting thread or, if there were writes to wait for, kv_finalize.
            State::AioWait => State::IoDone,
            State::IoDone => State::KvQueued,
            // The leader of the group: kv_sync, or a submitter that found it idle.
            State::KvQueued => State::KvSubmitted,
            State::KvSubmitted => {
                self.sequencer.progress.mark_committed(self.seq);
                State::KvDone
            }
            // kv_finalize, from here on.
            State::KvDone if self.cost.deferred > 0 => State::DeferredQueued,
            State::KvDone => State::Finishing,
            State::DeferredQueued => State::DeferredCleanup,
            State::DeferredCleanup => {
                shared.deferred_throttle.give(self.cost.deferred);
                State::Finishing
            }
            State::Finishing => State::Done,
            State::Done => unreachable!("a transaction that is done is dropped"),
        };
        self.state = next;
        self.entered[next as usize] = Some(Instant::now());

        if next == State::Done {
            let timeline = Timeline::new(self.sequencer.id, self.seq, &self.entered);
            shared.recorder.record(&timeline);
            if let Some(tracer) = &shared.options.tracer {
                tracer.record(&timeline);
            }
            self.sequencer.progress.mark_done(self.seq);
        }
    }

    /// Notes that the key-value store has the batch. When that happens depends on the commit
    /// mode, so it is not a state; saying it twice does no harm.
    pub(crate) fn mark_applied(&mut self, shared: &Shared) {
        self.sequencer.progress.mark_applied(self.seq);
        shared.throttle.give(std::mem::take(&mut self.cost.bytes));
    }

    pub(crate) fn state(&self) -> State {
        self.state
    }

    pub(crate) fn in_state_since(&self) -> Instant {
        self.entered[self.state as usize].expect("entering a state notes the time")
    }
}
