//! What the engine's threads and its sequencers have in common, and how they all stop.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use bluestore_blockdev::{BlockDevice, Geometry, IoContext};
use bluestore_kvstore::KvStore;
use crossbeam::sync::WaitGroup;
use parking_lot::Mutex;

use crate::commit::{CommitLog, CommitQueue};
use crate::metrics::Recorder;
use crate::progress::Milestone;
use crate::sequencer::{Seq, Sequencer};
use crate::threads::kv_finalize::{Event, Finalizer};
use crate::throttle::Throttle;
use crate::{BoxError, CommitMode, Error, Options, Result};

pub(crate) type Release = Box<dyn Fn(&[Range<u64>]) -> Result<(), BoxError> + Send + Sync>;

pub(crate) struct Shared {
    pub(crate) device: Arc<dyn BlockDevice>,
    pub(crate) kv: Arc<dyn KvStore>,
    pub(crate) commit: CommitMode,
    pub(crate) options: Options,
    pub(crate) log: Arc<dyn CommitLog>,
    pub(crate) queue: CommitQueue,
    pub(crate) finalizers: Vec<Finalizer>,
    pub(crate) throttle: Throttle,
    pub(crate) deferred_throttle: Throttle,
    pub(crate) release: Release,
    /// Bytes that submitted transactions have yet to hand to `release`.
    pub(crate) releasing: AtomicU64,
    pub(crate) recorder: Recorder,
    /// How many threads wait for background work, which therefore must not idle.
    pub(crate) hurrying: AtomicUsize,
    pub(crate) sequencers: Mutex<Vec<Weak<Sequencer>>>,
    /// Each I/O in flight holds a clone. Taken when the engine closes.
    pub(crate) io_in_flight: Mutex<Option<WaitGroup>>,
    pub(crate) failure: OnceLock<Error>,
}

impl Shared {
    /// Fails once the engine has stopped.
    pub(crate) fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |error| Err(error.clone()))
    }

    /// Runs a step that the engine cannot go on without. An error or a panic poisons it.
    pub(crate) fn guard<T>(
        &self,
        who: &'static str,
        step: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let outcome = catch_unwind(AssertUnwindSafe(step));
        outcome.unwrap_or(Err(Error::WorkerPanicked(who))).map_err(|cause| {
            if self.failure.get().is_none() {
                tracing::error!(%cause, "the store is poisoned");
            }
            self.stop(Error::Poisoned(Box::new(cause)))
        })
    }

    /// Ends all work and wakes all waiters. Returns the first reason that it was given.
    pub(crate) fn stop(&self, reason: Error) -> Error {
        let reason = self.failure.get_or_init(|| reason);
        for sequencer in self.live_sequencers() {
            sequencer.fail(reason);
        }
        self.throttle.lift();
        self.deferred_throttle.lift();
        self.queue.close();
        self.log.interrupt();
        self.wake_finalizers();
        reason.clone()
    }

    pub(crate) fn live_sequencers(&self) -> Vec<Arc<Sequencer>> {
        self.sequencers.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Keeps background work from idling until the guard is dropped.
    pub(crate) fn hurry(&self) -> Hurry<'_> {
        self.hurrying.fetch_add(1, Ordering::SeqCst);
        self.queue.wake_all();
        self.log.hurry();
        self.wake_finalizers();
        Hurry(self)
    }

    pub(crate) fn is_hurrying(&self) -> bool {
        self.hurrying.load(Ordering::SeqCst) > 0
    }

    fn wake_finalizers(&self) {
        self.finalizers.iter().for_each(|finalizer| finalizer.send(Event::Wake));
    }

    /// Waits until each sequencer is done up to its number.
    pub(crate) fn drain(&self, targets: &[(Arc<Sequencer>, Seq)]) -> Result<()> {
        self.check()?;
        let mut hurry = None;
        for (sequencer, seq) in targets {
            if sequencer.progress.reached(Milestone::Done) < *seq {
                hurry.get_or_insert_with(|| self.hurry());
                sequencer.progress.wait(Milestone::Done, *seq)?;
            }
        }
        Ok(())
    }

    /// Whether a transaction may write or release `extent`.
    pub(crate) fn is_usable(&self, extent: &Range<u64>) -> bool {
        let in_journal = match &self.commit {
            CommitMode::Journal(ring) => extent.start < ring.end && ring.start < extent.end,
            CommitMode::KvLog => false,
        };
        !in_journal && is_whole_sectors(extent, self.device.geometry())
    }

    /// Starts `io`, and has the event that `ended` makes of its outcome sent to `finalizer`. The
    /// device's thread does no more than that, so it never waits for a lock of ours.
    pub(crate) fn submit_io(
        &self,
        io: IoContext,
        finalizer: &Finalizer,
        ended: impl FnOnce(Result<()>) -> Event + Send + 'static,
    ) {
        let Some(report) = self.reporter(finalizer) else { return };
        let done = |outcome: bluestore_blockdev::Result<_>| {
            report(ended(outcome.map(drop).map_err(Error::from)));
        };
        self.device.submit(io, Box::new(done));
    }

    /// Discards `extents`, and then has `event` sent to `finalizer`.
    pub(crate) fn discard(&self, extents: Vec<Range<u64>>, finalizer: &Finalizer, event: Event) {
        let Some(report) = self.reporter(finalizer) else { return };
        self.device.discard(extents, Box::new(|| report(event)));
    }

    /// Counts one I/O as in flight until the result is called. `None` once the engine is closed.
    fn reporter(&self, finalizer: &Finalizer) -> Option<impl FnOnce(Event) + Send + use<>> {
        let in_flight = self.io_in_flight.lock().clone()?;
        let finalizer = finalizer.clone();
        Some(move |event| {
            finalizer.send(event);
            drop(in_flight);
        })
    }
}

pub(crate) fn is_whole_sectors(extent: &Range<u64>, device: Geometry) -> bool {
    let aligned = |offset: u64| offset.is_multiple_of(device.sector_size.into());
    !extent.is_empty() && extent.end <= device.size && aligned(extent.start) && aligned(extent.end)
}

pub(crate) struct Hurry<'a>(&'a Shared);

impl Drop for Hurry<'_> {
    fn drop(&mut self) {
        self.0.hurrying.fetch_sub(1, Ordering::SeqCst);
    }
}
