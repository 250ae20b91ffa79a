//! Opening, with recovery, and closing.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use bluestore_blockdev::BlockDevice;
use bluestore_kvstore::KvStore;
use crossbeam::sync::WaitGroup;
use parking_lot::Mutex;

use crate::commit::{self, CommitQueue};
use crate::metrics::{Counter, Recorder};
use crate::sequencer::{Sequencer, SequencerId};
use crate::shared::Shared;
use crate::threads::finisher::Finisher;
use crate::threads::kv_finalize::{self, Finalizer};
use crate::threads::{Worker, kv_sync};
use crate::throttle::Throttle;
use crate::{BoxError, CommitMode, Error, Metrics, OpSequencer, Options, Result, deferred};

/// Commits the transactions of any number of sequencers. Dropping it closes it.
pub struct Engine {
    shared: Arc<Shared>,
    next_sequencer: AtomicU64,
    workers: Vec<JoinHandle<()>>,
    finishers: Vec<(Finisher, JoinHandle<()>)>,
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
        device.flush()?;
        kv.sync()?;
        let recorder = Recorder::new();
        let (log, mut workers) = commit::open(&*device, &*kv, &commit, &recorder)?;
        recorder.add(Counter::DeferredReplayed, deferred::replay(&*device, &*kv)?);

        let mut finalizers = Vec::new();
        for _ in 0..options.finalize_threads.get() {
            let (finalizer, events) = Finalizer::new();
            finalizers.push(finalizer);
            workers.push(Worker::new("kv_finalize", |shared| kv_finalize::run(shared, events)));
        }
        workers.extend((0..kv_sync::THREADS).map(|_| Worker::new("kv_sync", kv_sync::run)));

        let shared = Arc::new(Shared {
            device,
            kv,
            queue: CommitQueue::new(log.max_group_bytes(), options),
            log,
            finalizers,
            throttle: Throttle::new(options.throttle_bytes),
            deferred_throttle: Throttle::new(options.throttle_deferred_bytes),
            commit,
            options: options.clone(),
            release: Box::new(release),
            releasing: AtomicU64::new(0),
            recorder,
            hurrying: AtomicUsize::new(0),
            sequencers: Mutex::default(),
            io_in_flight: Mutex::new(Some(WaitGroup::new())),
            failure: OnceLock::new(),
        });
        // If a thread cannot start, dropping the engine stops those that did.
        let next_sequencer = AtomicU64::new(0);
        let mut engine = Self { shared, next_sequencer, workers: vec![], finishers: vec![] };
        for _ in 0..engine.shared.options.finisher_threads.get() {
            engine.finishers.push(Finisher::spawn()?);
        }
        for worker in workers {
            engine.workers.push(worker.spawn(engine.shared.clone())?);
        }
        Ok(engine)
    }

    /// A new sequencer.
    pub fn sequencer(&self) -> OpSequencer {
        let shared = &self.shared;
        let id = self.next_sequencer.fetch_add(1, Ordering::Relaxed);
        let finalizer = shared.finalizers[id as usize % shared.finalizers.len()].clone();
        let finisher = self.finishers[id as usize % self.finishers.len()].0.clone();
        let inner = Arc::new(Sequencer::new(SequencerId(id), finalizer, finisher));

        let mut all = shared.sequencers.lock();
        if all.len() == all.capacity() {
            all.retain(|sequencer| sequencer.strong_count() > 0);
        }
        all.push(Arc::downgrade(&inner));
        drop(all);
        if let Err(error) = shared.check() {
            inner.fail(&error);
        }
        OpSequencer { shared: shared.clone(), inner }
    }

    /// Hurries every transaction submitted so far, and waits until all are done.
    pub fn drain(&self) -> Result<()> {
        let all = self.shared.live_sequencers().into_iter();
        let targets: Vec<_> = all.map(|one| (one.clone(), one.submitted())).collect();
        self.shared.drain(&targets)
    }

    /// Bytes that submitted transactions will release, and have not yet. A [`drain`](Self::drain)
    /// gets them back.
    pub fn releasing_bytes(&self) -> u64 {
        self.shared.releasing.load(Ordering::SeqCst)
    }

    /// Bytes of transactions that the engine holds in memory.
    pub fn in_flight_bytes(&self) -> u64 {
        self.shared.throttle.used() + self.shared.deferred_throttle.used()
    }

    /// Stops the engine as a failed write would, for a caller whose own state can no longer be
    /// trusted. Returns the error that every call gets from now on.
    pub fn poison(&self, cause: impl Into<BoxError>) -> Error {
        self.shared.stop(Error::Poisoned(Box::new(Error::Caller(cause.into().into()))))
    }

    /// Fails if the engine is poisoned.
    pub fn check(&self) -> Result<()> {
        self.shared.check()
    }

    /// The counters and latency histograms as of now. A transaction's latencies count once it is
    /// done.
    pub fn metrics(&self) -> Metrics {
        let mut metrics = self.shared.recorder.snapshot();
        metrics.gauges.insert("in_flight_bytes", self.in_flight_bytes());
        metrics.gauges.insert("releasing_bytes", self.releasing_bytes());
        metrics
    }

    /// Empties the latency histograms, for example after a warm-up.
    pub fn reset_latencies(&self) {
        self.shared.recorder.reset_latencies();
    }

    /// Finishes every submitted transaction, stops the threads, and runs the remaining callbacks.
    /// The device and the key-value store stay open for as long as an [`OpSequencer`] lives.
    pub fn close(mut self) -> Result<()> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Result<()> {
        let shared = self.shared.clone();
        let drained = self.drain();
        let reason = shared.stop(Error::Closed);
        // A worker's panic has already become the poison.
        self.workers.drain(..).for_each(|worker| drop(worker.join()));

        // No write of ours may land after the next engine has begun.
        shared.queue.wait_until_idle();
        let in_flight = shared.io_in_flight.lock().take();
        if let Some(in_flight) = in_flight {
            in_flight.wait();
        }
        let closed = match (drained, reason) {
            (Ok(()), Error::Closed) => shared.log.close(&shared),
            (_, reason) => Err(reason),
        };

        for (finisher, thread) in self.finishers.drain(..) {
            finisher.stop();
            // The last owner of the engine may be a callback.
            if thread.thread().id() != thread::current().id() {
                drop(thread.join());
            }
        }
        closed
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        let open = !self.finishers.is_empty();
        if open && let Err(error) = self.shut_down() {
            tracing::warn!(%error, "the store did not close cleanly");
        }
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Engine").field("options", &self.shared.options).finish_non_exhaustive()
    }
}
