//! Submission, and the order of a sequencer's transactions up to the commit queue.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

use crate::handle::Commit;
use crate::in_order::InOrder;
use crate::metrics::Counter;
use crate::pins::{Pins, ReadPin};
use crate::progress::{Milestone, Progress};
use crate::shared::Shared;
use crate::state::{Cost, TransContext, Txc};
use crate::threads::finisher::Finisher;
use crate::threads::kv_finalize::{Event, Finalizer};
use crate::threads::kv_sync;
use crate::transaction::{Transaction, io_context, total_bytes};
use crate::{Error, Result, deferred};

/// What a transaction costs the throttle besides its bytes, so that empty ones are bounded too.
const OVERHEAD_BYTES: u64 = 4096;

/// A transaction's number on its sequencer. The first is 1; the default, 0, is before them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seq(pub(crate) u64);

impl Seq {
    /// The number itself.
    pub fn get(self) -> u64 {
        self.0
    }

    /// The number after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SequencerId(pub(crate) u64);

/// The part of an [`OpSequencer`] that handles and pins hold. It keeps no device open.
pub(crate) struct Sequencer {
    pub(crate) id: SequencerId,
    pub(crate) progress: Progress,
    pub(crate) pins: Pins,
    pub(crate) finalizer: Finalizer,
    submitted: AtomicU64,
    io_done: Mutex<InOrder<Txc>>,
}

impl Sequencer {
    pub(crate) fn new(id: SequencerId, finalizer: Finalizer, finisher: Finisher) -> Self {
        Self {
            id,
            progress: Progress::new(finisher),
            pins: Pins::default(),
            finalizer,
            submitted: AtomicU64::new(0),
            io_done: Mutex::new(InOrder::starting_at(Seq(1))),
        }
    }

    pub(crate) fn submitted(&self) -> Seq {
        Seq(self.submitted.load(Ordering::Acquire))
    }

    pub(crate) fn fail(&self, error: &Error) {
        self.progress.fail(error);
        // A waiting transaction and its sequencer would keep each other alive.
        self.io_done.lock().clear();
    }
}

/// Takes a transaction whose direct writes have ended, and queues for commit all of its sequencer
/// whose turn has come. The caller wakes the queue.
pub(crate) fn finish_io(shared: &Shared, mut txc: Txc) -> Result<()> {
    txc.advance(shared);
    let sequencer = txc.sequencer.clone();
    let mut waiting = sequencer.io_done.lock();
    shared.check()?;
    waiting.insert(txc.seq, txc);
    while let Some(mut txc) = waiting.pop() {
        shared.log.before_queueing(shared, &mut txc)?;
        txc.advance(shared);
        shared.queue.push(txc);
    }
    Ok(())
}

/// A stream of transactions that commit in the order of their submission. Sequencers do not wait
/// for each other. Clones are the same stream.
#[derive(Clone)]
pub struct OpSequencer {
    pub(crate) shared: Arc<Shared>,
    pub(crate) inner: Arc<Sequencer>,
}

impl OpSequencer {
    /// Starts a transaction on its way. Blocks while a throttle is full, and for `sync_submit`.
    pub fn submit(&self, transaction: Transaction) -> Result<Commit> {
        Ok(self.queue(transaction)?.start())
    }

    /// Submits a transaction, and waits until it and all before it are done.
    pub fn submit_and_drain(&self, transaction: Transaction) -> Result<()> {
        self.drain_to(self.submit(transaction)?.seq)
    }

    /// Gives a transaction its place in the order, and leaves open which thread commits it. A
    /// caller that queues under a lock of its own can drop the lock before it waits.
    pub fn queue(&self, mut work: Transaction) -> Result<Queued<'_>> {
        let started = Instant::now();
        let shared = &*self.shared;
        shared.check()?;
        work.validate(|extent| shared.is_usable(extent))?;
        let checks = shared.log.checks(&work.direct);
        let cost = self.admit(&work)?;

        let seq = Seq(self.inner.submitted.fetch_add(1, Ordering::AcqRel)).next();
        // The transaction has its number now, and those after it cannot go on without it.
        shared.guard("submitting", || {
            deferred::add_row(&mut work.batch, self.inner.id, seq, &work.deferred);
            let mut txc = TransContext::new(self.inner.clone(), seq, work, cost, started);
            txc.checks = checks;
            txc.advance(shared);
            if cost.direct <= shared.options.gather_bytes {
                return finish_io(shared, txc);
            }
            let io = io_context(std::mem::take(&mut txc.work.direct));
            shared.submit_io(io, &self.inner.finalizer, |outcome| Event::IoEnded(txc, outcome));
            Ok(())
        })?;
        Ok(Queued { sequencer: self, seq })
    }

    fn admit(&self, work: &Transaction) -> Result<Cost> {
        let shared = &*self.shared;
        let (direct, deferred) = (total_bytes(&work.direct), total_bytes(&work.deferred));
        let cost = Cost {
            bytes: OVERHEAD_BYTES + work.batch.as_bytes().len() as u64 + direct + deferred,
            direct,
            deferred,
            release: work.release.iter().map(|extent| extent.end - extent.start).sum(),
        };
        if deferred > 0 {
            // Deferred writes idle by design, so whoever waits for their bytes must hurry them.
            shared.deferred_throttle.take(deferred, || shared.hurry());
        }
        shared.throttle.take(cost.bytes, || shared.recorder.add(Counter::ThrottleWaits, 1));
        shared.check()?;
        shared.releasing.fetch_add(cost.release, Ordering::SeqCst);
        shared.recorder.add(Counter::DirectBytes, direct);
        shared.recorder.add(Counter::DeferredBytes, deferred);
        Ok(cost)
    }

    /// Protects a read of the device from the transactions submitted from now on.
    pub fn pin(&self) -> ReadPin {
        ReadPin::new(self.inner.clone())
    }

    /// The last transaction that was submitted.
    pub fn submitted(&self) -> Seq {
        self.inner.submitted()
    }

    /// The last transaction whose batch and direct writes can be read back from below.
    pub fn applied(&self) -> Seq {
        self.inner.progress.applied()
    }

    /// The last transaction that is [`Done`](crate::State::Done): its deferred writes are in place
    /// and its extents released.
    pub fn done(&self) -> Seq {
        self.inner.progress.reached(Milestone::Done)
    }

    /// Hurries the transactions up to `seq`, and waits until they are done. That includes waiting
    /// for them to be submitted.
    pub fn drain_to(&self, seq: Seq) -> Result<()> {
        self.shared.drain(&[(self.inner.clone(), seq)])
    }

    /// Hurries all submitted transactions, and waits until they are done.
    pub fn drain(&self) -> Result<()> {
        self.drain_to(self.submitted())
    }
}

/// A transaction that has its place in the order. Dropping this starts it.
#[must_use]
pub struct Queued<'a> {
    sequencer: &'a OpSequencer,
    seq: Seq,
}

impl Queued<'_> {
    /// Leaves the commit to the engine's threads.
    pub fn start(self) -> Commit {
        Commit { sequencer: self.sequencer.inner.clone(), seq: self.seq }
    }

    /// Waits until the transaction is durable. If no group is being written, this thread writes
    /// one, which spares a lone writer two thread hand-offs.
    pub fn commit(self) -> Result<()> {
        let shared = &self.sequencer.shared;
        if let Some(turn) = shared.queue.try_take() {
            shared.recorder.add(Counter::GroupsLedBySubmitter, 1);
            kv_sync::lead(shared, turn);
        }
        self.start().wait()
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.sequencer.shared.queue.wake();
    }
}

impl std::fmt::Debug for OpSequencer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OpSequencer").field("submitted", &self.submitted()).finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Queued<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Queued").field("seq", &self.seq).finish_non_exhaustive()
    }
}
