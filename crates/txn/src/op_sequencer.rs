//! Where a caller submits transactions, and what it holds while one, or a read, is under way.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::context::Txc;
use crate::error::Result;
use crate::io::IoOrder;
use crate::pipeline::Pipeline;
use crate::seq::Seq;
use crate::sequencer::{Milestone, Sequencer};
use crate::transaction::Transaction;

/// A stream of transactions that commit in the order of their submission. Sequencers do not wait
/// for each other. Clones are the same stream.
#[derive(Clone, derive_more::Debug)]
#[debug("OpSequencer(submitted: {:?})", self.submitted())]
pub struct OpSequencer {
    pipeline: Arc<Pipeline>,
    inner: Arc<Sequencer>,
    order: Arc<IoOrder>,
}

impl OpSequencer {
    pub(crate) fn new(pipeline: Arc<Pipeline>, inner: Arc<Sequencer>) -> Self {
        Self { pipeline, inner, order: Arc::new(IoOrder::new()) }
    }

    /// Starts a transaction on its way. Blocks while a throttle is full, and for `sync_submit`.
    pub fn submit(&self, transaction: Transaction) -> Result<Commit> {
        Ok(self.queue(transaction)?.start())
    }

    /// Submits a transaction, and waits until it and all before it are done.
    pub fn submit_and_drain(&self, transaction: Transaction) -> Result<()> {
        self.drain_to(self.submit(transaction)?.seq())
    }

    /// Gives a transaction its place in the order, and leaves open which thread commits it. A
    /// caller that queues under a lock of its own can drop the lock before it waits.
    pub fn queue(&self, work: Transaction) -> Result<Queued<'_>> {
        let (seq, unwritten) = self.pipeline.submit(&self.inner, &self.order, work)?;
        Ok(Queued { sequencer: self, seq, unwritten })
    }

    /// Protects a read of the device from the transactions submitted from now on.
    pub fn pin(&self) -> ReadPin {
        let seen = self.inner.pins.add(|| self.inner.submitted());
        ReadPin { sequencer: self.inner.clone(), seen }
    }

    /// The last transaction that was submitted.
    pub fn submitted(&self) -> Seq {
        self.inner.submitted()
    }

    /// The last transaction that is durable. Its direct writes can be read back from the device.
    pub fn committed(&self) -> Seq {
        self.inner.progress.reached(Milestone::Committed)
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

    /// Waits until the transactions up to `seq` are submitted and done. Background work does not
    /// idle meanwhile.
    pub fn drain_to(&self, seq: Seq) -> Result<()> {
        self.pipeline.drain_to(&[(self.inner.clone(), seq)])
    }

    /// Like [`drain_to`](Self::drain_to), for all that were submitted so far.
    pub fn drain(&self) -> Result<()> {
        self.drain_to(self.submitted())
    }
}

/// A transaction that has its place in the order. Dropping this starts it, and until then it may hold
/// up the later ones of its sequencer.
#[derive(derive_more::Debug)]
#[debug("Queued({seq:?})")]
#[must_use]
pub struct Queued<'a> {
    sequencer: &'a OpSequencer,
    seq: Seq,
    /// The transaction, while it has direct writes of its own to do.
    unwritten: Option<Txc>,
}

impl Queued<'_> {
    /// Leaves the commit to the engine's threads.
    pub fn start(self) -> Commit {
        Commit { sequencer: self.sequencer.inner.clone(), seq: self.seq }
    }

    /// Waits until the transaction is durable, and hands as little as it can to other threads: this
    /// one does the direct writes and, unless a group is under way, commits all that are waiting.
    pub fn commit(mut self) -> Result<()> {
        let OpSequencer { pipeline, order, .. } = self.sequencer;
        self.unwritten.take().map_or(Ok(()), |txc| pipeline.run_writes(txc, order))?;
        pipeline.lead_if_idle();
        self.start().wait()
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        let OpSequencer { pipeline, order, .. } = self.sequencer;
        match self.unwritten.take() {
            Some(txc) => pipeline.start_writes(txc, order.clone()),
            None => pipeline.wake_leader(),
        }
    }
}

/// A submitted transaction. Wait for it, await it under any executor, or give it a callback.
///
/// `Ok` means that it is durable, as are all before it on its sequencer. After an error it may or
/// may not be there at the next open. Dropping the handle does not cancel the transaction.
#[derive(derive_more::Debug)]
#[debug("Commit({seq:?})")]
#[must_use = "the transaction is durable only once this says so"]
pub struct Commit {
    sequencer: Arc<Sequencer>,
    seq: Seq,
}

impl Commit {
    /// The transaction's number on its sequencer.
    pub fn seq(&self) -> Seq {
        self.seq
    }

    /// Blocks until the transaction is durable.
    pub fn wait(&self) -> Result<()> {
        self.sequencer.progress.wait(Milestone::Committed, self.seq)
    }

    /// What [`wait`](Self::wait) would return, if that is known yet.
    pub fn outcome(&self) -> Option<Result<()>> {
        self.sequencer.progress.outcome(Milestone::Committed, self.seq)
    }

    /// Calls `callback` with the outcome, on a finisher thread or, after the engine has closed, on
    /// this one. A sequencer's callbacks run in commit order if they were registered in it. A
    /// callback may submit and wait; while it runs it delays other callbacks, but no commit.
    pub fn on_commit(self, callback: impl FnOnce(Result<()>) + Send + 'static) {
        self.sequencer.progress.on_commit(self.seq, Box::new(callback));
    }
}

impl Future for Commit {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        self.sequencer.progress.poll(Milestone::Committed, self.seq, context.waker())
    }
}

/// While this lives, transactions submitted to the sequencer after it was taken write nothing in
/// place and release nothing. They still commit. Hold it for the length of one read, and never
/// across a call that waits for the engine.
#[derive(derive_more::Debug)]
#[debug("ReadPin({seen:?})")]
#[must_use = "the read is protected only while the pin lives"]
pub struct ReadPin {
    sequencer: Arc<Sequencer>,
    seen: Seq,
}

impl Drop for ReadPin {
    fn drop(&mut self) {
        self.sequencer.pins.remove(self.seen);
    }
}
