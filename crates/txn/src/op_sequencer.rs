//! Where a caller submits transactions.

use std::sync::Arc;

use crate::error::Result;
use crate::handles::{Commit, ReadPin};
use crate::io::IoOrder;
use crate::pipeline::Pipeline;
use crate::seq::Seq;
use crate::sequencer::{Milestone, Sequencer};
use crate::transaction::Transaction;

/// A stream of transactions that commit in the order of their submission. Sequencers do not wait
/// for each other. Clones are the same stream.
#[derive(Clone)]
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
        let seq = self.pipeline.submit(&self.inner, &self.order, work)?;
        Ok(Queued { sequencer: self, seq })
    }

    /// Protects a read of the device from the transactions submitted from now on.
    pub fn pin(&self) -> ReadPin {
        ReadPin::new(self.inner.clone())
    }

    /// The last transaction that was submitted.
    pub fn submitted(&self) -> Seq {
        self.inner.submitted()
    }

    /// The last transaction that is durable. Its direct writes can be read back from the device.
    pub fn committed(&self) -> Seq {
        self.inner.progress().reached(Milestone::Committed)
    }

    /// The last transaction whose batch and direct writes can be read back from below.
    pub fn applied(&self) -> Seq {
        self.inner.progress().applied()
    }

    /// The last transaction that is [`Done`](crate::State::Done): its deferred writes are in place
    /// and its extents released.
    pub fn done(&self) -> Seq {
        self.inner.progress().reached(Milestone::Done)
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

/// A transaction that has its place in the order. Dropping this starts it.
#[must_use]
pub struct Queued<'a> {
    sequencer: &'a OpSequencer,
    seq: Seq,
}

impl Queued<'_> {
    /// Leaves the commit to the engine's threads.
    pub fn start(self) -> Commit {
        Commit::new(self.sequencer.inner.clone(), self.seq)
    }

    /// Waits until the transaction is durable. If no group is being written, this thread writes
    /// one, which spares a lone writer two thread hand-offs.
    pub fn commit(self) -> Result<()> {
        self.sequencer.pipeline.lead_if_idle();
        self.start().wait()
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.sequencer.pipeline.wake_leader();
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
