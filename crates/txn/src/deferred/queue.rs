//! Committed transactions whose deferred writes have not started.
//!
//! Each sequencer has one batch running at a time, since two could write the same bytes. No write
//! starts while a reader is older than its transaction. One thread owns the queue, so it needs no
//! lock.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bluestore_blockdev::IoContext;

use super::batch::DeferredBatch;
use crate::context::Txc;
use crate::options::Options;
use crate::seq::SequencerId;
use bluestore_sync::now;

pub(crate) struct DeferredQueue {
    batch_ops: usize,
    max_delay: Duration,
    lanes: BTreeMap<SequencerId, Lane>,
}

/// One sequencer's part of the queue.
#[derive(Default)]
struct Lane {
    waiting: VecDeque<Txc>,
    running: bool,
}

impl DeferredQueue {
    pub(crate) fn new(options: &Options) -> Self {
        let (batch_ops, max_delay) = (options.deferred_batch_ops.get(), options.max_delay);
        Self { batch_ops, max_delay, lanes: BTreeMap::new() }
    }

    pub(crate) fn push(&mut self, txc: Txc) {
        self.lanes.entry(txc.sequencer().id).or_default().waiting.push_back(txc);
    }

    /// Calls `start` with each batch that is full or old enough, or with all if `urgent`. Returns
    /// when the next will be old enough.
    pub(crate) fn start_due(
        &mut self,
        urgent: bool,
        mut start: impl FnMut(IoContext, Vec<Txc>),
    ) -> Option<Instant> {
        let mut next = None;
        for lane in self.lanes.values_mut().filter(|lane| !lane.running) {
            let Some(oldest) = lane.waiting.front() else { continue };
            if !urgent && lane.waiting.len() < self.batch_ops {
                let due = oldest.in_state_since().checked_add(self.max_delay);
                if due.is_none_or(|due| now() < due) {
                    next = next.into_iter().chain(due).min();
                    continue;
                }
            }
            if let Some((io, txcs)) = lane.take_batch() {
                start(io, txcs);
            }
        }
        self.lanes.retain(|_, lane| lane.running || !lane.waiting.is_empty());
        next
    }

    pub(crate) fn batch_ended(&mut self, sequencer: SequencerId) {
        self.lanes.get_mut(&sequencer).expect("a lane outlives its batch").running = false;
    }
}

impl Lane {
    fn take_batch(&mut self) -> Option<(IoContext, Vec<Txc>)> {
        let unread = self.waiting.iter().take_while(|txc| txc.sequencer().pins.allow(txc.seq()));
        let mut txcs: Vec<_> = self.waiting.drain(..unread.count()).collect();
        let mut batch = DeferredBatch::default();
        let writes = txcs.iter_mut().flat_map(|txc| txc.work.take_deferred());
        writes.for_each(|write| batch.add(write));
        self.running = !txcs.is_empty();
        self.running.then(|| (batch.into_io(), txcs))
    }
}
