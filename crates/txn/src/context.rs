//! A transaction on its way through the engine.
//!
//! A [`TransContext`] has one owner at a time, so it needs no lock. Each stage takes out the part
//! of the transaction that it works on.

use std::sync::Arc;
use std::time::Instant;

use bluestore_kvstore::KvStore;
use strum::EnumCount;

use crate::error::Result;
use crate::metrics::Timeline;
use crate::seq::Seq;
use crate::sequencer::Sequencer;
use crate::state::State;
use crate::transaction::{Cost, Transaction};
use crate::write::WriteCheck;

/// A transaction in the engine, as a [`CommitLog`](crate::CommitLog) is shown it.
#[derive(derive_more::Debug)]
#[debug("TransContext({seq:?}, {state:?})")]
pub struct TransContext {
    sequencer: Arc<Sequencer>,
    seq: Seq,
    /// What is still to be done.
    pub(crate) work: Transaction,
    cost: Cost,
    checks: Vec<WriteCheck>,
    state: State,
    entered: [Option<Instant>; State::COUNT],
}

/// Contexts move between queues a lot, and are too large to copy each time.
pub(crate) type Txc = Box<TransContext>;

impl TransContext {
    /// Whether its rows may reach the key-value store ahead of its group: they point to no unflushed
    /// data, and overtake none of its sequencer.
    pub fn may_go_ahead(&self) -> bool {
        let is_next = || self.sequencer.progress.applied().next() == self.seq;
        self.cost.direct == 0 && is_next()
    }

    /// Gives its rows to `kv`, unsynced, if they [may go ahead](Self::may_go_ahead). Its group then
    /// lacks them, so the log must sync `kv` for that group.
    pub fn go_ahead(&mut self, kv: &dyn KvStore) -> Result<()> {
        if self.may_go_ahead() {
            kv.submit(&self.work.take_batch())?;
            // The throttle stays taken until the sync, or nothing would bound the queue.
            self.sequencer.progress.mark_applied(self.seq);
        }
        Ok(())
    }

    /// Gives `work` the next number of its sequencer. From here on it must reach the end, or the
    /// engine must stop: the transactions after it cannot go on without it.
    pub(crate) fn new(
        sequencer: Arc<Sequencer>,
        work: Transaction,
        cost: Cost,
        checks: Vec<WriteCheck>,
        started: Instant,
    ) -> Txc {
        let mut entered = [None; State::COUNT];
        entered[State::Prepare as usize] = Some(started);
        let seq = sequencer.take_number();
        Box::new(Self { sequencer, seq, work, cost, checks, state: State::Prepare, entered })
    }

    pub(crate) fn sequencer(&self) -> &Arc<Sequencer> {
        &self.sequencer
    }

    pub(crate) fn seq(&self) -> Seq {
        self.seq
    }

    /// The transaction's size when it was submitted.
    pub(crate) fn cost(&self) -> Cost {
        self.cost
    }

    /// What proves to the journal's replay that the direct writes landed.
    pub(crate) fn checks(&self) -> &[WriteCheck] {
        &self.checks
    }

    pub(crate) fn state(&self) -> State {
        self.state
    }

    pub(crate) fn enter(&mut self, state: State, at: Instant) {
        // One reading of the clock serves many transactions, so it may be older than this one's last.
        self.entered[state as usize] = Some(at.max(self.in_state_since()));
        self.state = state;
    }

    pub(crate) fn in_state_since(&self) -> Instant {
        self.entered[self.state as usize].expect("entering a state notes the time")
    }

    pub(crate) fn timeline(&self) -> Timeline<'_> {
        Timeline { sequencer: self.sequencer.id, seq: self.seq, entered: &self.entered }
    }
}
