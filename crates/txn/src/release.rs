//! The last stage: the space that a transaction freed goes back to its caller.
//!
//! Reusing it too early destroys data, since an earlier transaction may still write there, or a
//! reader read. So it waits for both, and then for its discard.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bluestore_sync::atomic::{AtomicU64, Ordering};

use crate::context::Txc;
use crate::error::{BoxError, Error, Result};
use crate::options::Options;
use crate::seq::{InOrder, SequencerId};
use crate::sequencer::{Milestone, Sequencer};
use crate::transaction::Cost;

/// Transactions that have nothing left to do but release their space.
///
/// Each sequencer's leave in order, and none while a reader is older than it. One thread owns the
/// queue, so it needs no lock.
pub(crate) struct ReleaseQueue {
    discard: bool,
    lanes: BTreeMap<SequencerId, Lane>,
}

/// One sequencer's part of the queue.
struct Lane {
    sequencer: Arc<Sequencer>,
    waiting: InOrder<Txc>,
    /// Later transactions must not overtake those whose discard is running.
    discarding: bool,
}

/// What to do with some transactions of one sequencer.
pub(crate) enum Next {
    /// Discard their space, call [`ReleaseQueue::discard_ended`], and then finish them.
    Discard(Vec<Txc>),
    Finish(Vec<Txc>),
}

impl ReleaseQueue {
    pub(crate) fn new(options: &Options) -> Self {
        Self { discard: options.discard, lanes: BTreeMap::new() }
    }

    pub(crate) fn push(&mut self, txc: Txc) {
        let sequencer = txc.sequencer();
        let lane = self.lanes.entry(sequencer.id).or_insert_with(|| Lane {
            waiting: InOrder::starting_at(sequencer.progress.reached(Milestone::Done).next()),
            sequencer: sequencer.clone(),
            discarding: false,
        });
        lane.waiting.insert(txc.seq(), txc);
    }

    /// Hands over the transactions that neither an earlier one nor a reader holds back.
    pub(crate) fn take_ready(&mut self, mut next: impl FnMut(Next) -> Result<()>) -> Result<()> {
        for lane in self.lanes.values_mut().filter(|lane| !lane.discarding) {
            let mut txcs = Vec::new();
            while lane.waiting.ready().is_some_and(|seq| lane.sequencer.pins.allow(seq)) {
                txcs.extend(lane.waiting.pop());
            }
            lane.discarding = self.discard && txcs.iter().any(|txc| txc.cost().release > 0);
            next(if lane.discarding { Next::Discard(txcs) } else { Next::Finish(txcs) })?;
        }
        self.lanes.retain(|_, lane| lane.discarding || !lane.waiting.is_empty());
        Ok(())
    }

    pub(crate) fn discard_ended(&mut self, sequencer: SequencerId) {
        self.lanes.get_mut(&sequencer).expect("a lane outlives its discard").discarding = false;
    }
}

type Release = dyn Fn(&[Range<u64>]) -> Result<(), BoxError> + Send + Sync;

/// Hands freed space to the caller, and counts what is still on its way there.
///
/// Space leaves the count only after the caller has it, so it is always in one place or the other.
pub(crate) struct Releaser {
    release: Box<Release>,
    on_its_way: AtomicU64,
}

impl Releaser {
    pub(crate) fn new(release: Box<Release>) -> Self {
        Self { release, on_its_way: AtomicU64::new(0) }
    }

    /// Counts in a transaction that has been admitted.
    pub(crate) fn expect(&self, cost: Cost) {
        self.on_its_way.fetch_add(cost.release, Ordering::SeqCst);
    }

    pub(crate) fn bytes_on_their_way(&self) -> u64 {
        self.on_its_way.load(Ordering::SeqCst)
    }

    pub(crate) fn release(&self, txcs: &[Txc]) -> Result<()> {
        let extents = released_by(txcs);
        if !extents.is_empty() {
            (self.release)(&extents).map_err(|error| Error::Caller(error.into()))?;
            let bytes = txcs.iter().map(|txc| txc.cost().release).sum();
            self.on_its_way.fetch_sub(bytes, Ordering::SeqCst);
        }
        Ok(())
    }
}

pub(crate) fn released_by(txcs: &[Txc]) -> Vec<Range<u64>> {
    txcs.iter().flat_map(|txc| txc.work.released()).cloned().collect()
}
