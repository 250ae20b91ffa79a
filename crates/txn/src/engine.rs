//! Builds the stages, recovers, and starts and stops the threads.

use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::{BlockDevice, Purpose};
use bluestore_kvstore::KvStore;
use bluestore_sync::thread::{self, JoinHandle};

use crate::admission::Admission;
use crate::commit::{self, Claim, CommitMode, LogParts, OpenLog, Recovery, Worker};
use crate::deferred::{self, DeferredQueue};
use crate::error::{BoxError, Error, Result};
use crate::events::Mailbox;
use crate::io::AsyncIo;
use crate::metrics::{Counter, Meter, Metrics};
use crate::op_sequencer::OpSequencer;
use crate::options::Options;
use crate::pipeline::{Pipeline, Stages};
use crate::release::{ReleaseQueue, Releaser};
use crate::sequencer::CallbackQueue;
use crate::threads::{KV_SYNC_THREADS, finisher, kv_finalize, kv_sync};
use crate::urgency::Urgency;

/// Commits the transactions of any number of sequencers. Dropping it closes it.
#[derive(derive_more::Debug)]
#[debug("Engine")]
pub struct Engine {
    pipeline: Arc<Pipeline>,
    claim: Option<Claim>,
    recovery: Recovery,
    workers: Vec<JoinHandle<()>>,
    /// One for each of `finishers`.
    callback_queues: Vec<CallbackQueue>,
    finishers: Vec<JoinHandle<()>>,
}

impl Engine {
    /// Recovers whatever the last engine left unfinished, and starts the threads. On return the
    /// key-value store and the device hold every acknowledged transaction, durably.
    ///
    /// `release` is given the extents that transactions released, once they are safe to reuse. It
    /// runs on the engine's threads and must not wait for the engine; an error poisons it.
    pub fn open(
        device: Arc<dyn BlockDevice>,
        kv: Arc<dyn KvStore>,
        commit: CommitMode,
        options: &Options,
        release: impl Fn(&[Range<u64>]) -> Result<(), BoxError> + Send + Sync + 'static,
    ) -> Result<Self> {
        // A killed process may have left writes in the device's cache, and batches unsynced.
        // Recovery and the caller believe what they read, so that must not be lost afterwards.
        device.flush_for(Purpose::Data)?;
        let (meter, urgency) = (Arc::new(Meter::new(options.tracer.clone())), Urgency::default());
        let parts = LogParts {
            device: device.clone(),
            kv: kv.clone(),
            space: commit.space(),
            options: options.clone(),
            urgency: urgency.clone(),
            meter: meter.clone(),
        };
        let OpenLog { log, claim, mut recovery } = commit::open(&commit, parts)?;
        recovery.redone_transactions = deferred::replay(&*device, &*kv)?;
        meter.add(Counter::JournalReplayed, recovery.replayed_records);
        meter.add(Counter::DeferredReplayed, recovery.redone_transactions);

        let (mailboxes, events): (_, Vec<_>) =
            (0..options.finalize_threads.get()).map(|_| Mailbox::new()).unzip();
        let stages = Stages {
            admission: Admission::new(
                device.geometry(),
                kv.router().clone(),
                commit.extents(),
                options,
                meter.clone(),
            ),
            io: AsyncIo::new(device),
            log,
            mailboxes,
            releaser: Releaser::new(Box::new(release)),
        };
        // If a thread cannot start, dropping the engine stops those that did.
        let mut engine = Self {
            pipeline: Arc::new(Pipeline::new(stages, options, urgency, meter)),
            claim,
            recovery,
            workers: Vec::new(),
            callback_queues: Vec::new(),
            finishers: Vec::new(),
        };
        for _ in 0..options.finisher_threads.get() {
            let (queue, callbacks) = CallbackQueue::new();
            engine.finishers.push(spawn("finisher", || finisher(callbacks))?);
            engine.callback_queues.push(queue);
        }
        for Worker { name, run } in engine.pipeline.log.clone().workers() {
            engine.start(name, move |pipeline| run(pipeline))?;
        }
        for events in events {
            let (deferred, release) = (DeferredQueue::new(options), ReleaseQueue::new(options));
            let run = |pipeline: &_| kv_finalize(pipeline, events, deferred, release);
            engine.start("kv_finalize", run)?;
        }
        (0..KV_SYNC_THREADS).try_for_each(|_| engine.start("kv_sync", kv_sync))?;
        Ok(engine)
    }

    /// Starts a thread whose error or panic stops the engine.
    fn start(
        &mut self,
        name: &'static str,
        run: impl FnOnce(&Pipeline) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let pipeline = self.pipeline.clone();
        self.workers.push(spawn(name, move || drop(pipeline.guard(name, || run(&pipeline))))?);
        Ok(())
    }

    /// What [`open`](Self::open) replayed, and what it left out.
    pub fn recovery(&self) -> Recovery {
        self.recovery
    }

    /// A new sequencer.
    pub fn sequencer(&self) -> OpSequencer {
        OpSequencer::new(self.pipeline.clone(), self.pipeline.add_sequencer(&self.callback_queues))
    }

    /// Waits until every transaction submitted so far is done. Background work does not idle
    /// meanwhile.
    pub fn drain(&self) -> Result<()> {
        self.pipeline.drain()
    }

    /// Bytes that submitted transactions will release, and have not yet. A [`drain`](Self::drain)
    /// gets them back.
    pub fn releasing_bytes(&self) -> u64 {
        self.pipeline.releaser.bytes_on_their_way()
    }

    /// How many groups have been committed.
    pub fn groups(&self) -> u64 {
        self.pipeline.meter.get(Counter::Groups)
    }

    /// Bytes of transactions that the engine holds in memory.
    pub fn in_flight_bytes(&self) -> u64 {
        self.pipeline.admission.in_flight_bytes()
    }

    /// The [`row_bytes`](crate::Transaction::row_bytes) of the submitted transactions that the
    /// key-value store does not have yet.
    pub fn unapplied_row_bytes(&self) -> u64 {
        self.pipeline.admission.unapplied_row_bytes()
    }

    /// Stops the engine as a failed write would, for a caller whose own state can no longer be
    /// trusted. Returns the error that every call gets from now on.
    pub fn poison(&self, cause: impl Into<BoxError>) -> Error {
        self.pipeline.stop(Error::Poisoned(Box::new(Error::other(cause))))
    }

    /// Fails if the engine is poisoned.
    pub fn check(&self) -> Result<()> {
        self.pipeline.check()
    }

    /// The counters and latency histograms as of now. A transaction's latencies count once it is
    /// done.
    pub fn metrics(&self) -> Metrics {
        let mut metrics = self.pipeline.meter.snapshot();
        let help = "Bytes of transactions that the engine holds in memory.";
        metrics.add_gauge("in_flight_bytes", help, self.in_flight_bytes());
        let help = "Freed bytes that cannot be reused yet.";
        metrics.add_gauge("releasing_bytes", help, self.releasing_bytes());
        metrics
    }

    /// Empties the latency histograms, for example after a warm-up.
    pub fn reset_latencies(&self) {
        self.pipeline.meter.reset_latencies();
    }

    /// Finishes every submitted transaction, stops the threads, and runs the remaining callbacks.
    /// The device and the key-value store stay open for as long as an [`OpSequencer`] lives.
    pub fn close(mut self) -> Result<()> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Result<()> {
        let drained = self.drain();
        let reason = self.pipeline.stop(Error::Closed);
        // A worker's panic has already become the poison.
        self.workers.drain(..).for_each(|worker| drop(worker.join()));
        self.pipeline.wait_until_quiet();
        let closed = match (drained, reason) {
            (Ok(()), Error::Closed) => self.close_log(),
            (_, reason) => Err(reason),
        };

        self.callback_queues.iter().for_each(CallbackQueue::close);
        for thread in self.finishers.drain(..) {
            // The last owner of the engine may be a callback.
            if thread.thread().id() != thread::current().id() {
                drop(thread.join());
            }
        }
        closed
    }

    fn close_log(&mut self) -> Result<()> {
        self.pipeline.log.close()?;
        // A submitter that raced with the close may have been acknowledged for rows that only the
        // log has. Then the next open must replay it.
        let claim = self.claim.take().filter(|_| self.unapplied_row_bytes() == 0);
        claim.map_or(Ok(()), Claim::give_up)
    }
}

fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(run).map_err(Error::start)
}

impl Drop for Engine {
    fn drop(&mut self) {
        let open = !self.finishers.is_empty();
        if open && let Err(error) = self.shut_down() {
            tracing::warn!(%error, "the store did not close cleanly");
        }
    }
}
