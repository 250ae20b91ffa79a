//! Where the engine's threads count and time their work.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bluestore_sync::Mutex;
use hdrhistogram::Histogram;
use strum::{EnumCount, EnumMessage, IntoStaticStr, VariantArray};

use super::report::{Latency, Metrics};
use super::trace::{Timeline, Tracer};
use crate::state::State;

/// The comment on each is its help text.
#[derive(Clone, Copy, EnumCount, EnumMessage, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Counter {
    /// Transactions committed.
    Transactions,
    /// Groups of transactions committed, each by one sync.
    Groups,
    /// Written groups that joined an earlier one, to share its sync.
    GroupsJoined,
    /// Groups that a caller's thread wrote itself.
    GroupsLedBySubmitter,
    /// Batches that went to the key-value store ahead of their group.
    SyncSubmits,
    /// Submissions that waited because too much was in flight.
    ThrottleWaits,
    /// Bytes submitted as direct writes.
    DirectBytes,
    /// Bytes submitted as deferred writes.
    DeferredBytes,
    /// Batches of deferred writes that were started.
    DeferredBatches,
    /// Transactions whose deferred writes were done again by recovery.
    DeferredReplayed,
    /// Records written to the journal.
    JournalRecords,
    /// Bytes written to the journal.
    JournalBytes,
    /// Records without transactions, written to confirm the one before.
    JournalSeals,
    /// Syncs of the key-value store that made room in the journal.
    JournalCheckpoints,
    /// Groups that waited for room in the journal.
    JournalFullWaits,
    /// Groups that were too large for the journal, and were committed by a checkpoint.
    JournalBypasses,
    /// Journal records that recovery gave to the key-value store.
    JournalReplayed,
}

pub(crate) struct Meter {
    counters: [AtomicU64; Counter::COUNT],
    /// In nanoseconds: one for each state that takes time, then those of [`KV`] and [`COMMIT`].
    histograms: Mutex<Vec<Histogram<u64>>>,
    tracer: Option<Arc<dyn Tracer>>,
}

const KV: usize = State::Done as usize;
const COMMIT: usize = KV + 1;

impl Meter {
    pub(crate) fn new(tracer: Option<Arc<dyn Tracer>>) -> Self {
        let longest = nanos(Duration::from_secs(3600));
        let histogram = Histogram::new_with_max(longest, 2).expect("the bounds are valid");
        let histograms = Mutex::new(vec![histogram; COMMIT + 1]);
        Self { counters: Default::default(), histograms, tracer }
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.counters[counter as usize].fetch_add(amount, Ordering::Relaxed);
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.counters[counter as usize].load(Ordering::Relaxed)
    }

    pub(crate) fn record_group(&self, transactions: usize, took: Duration) {
        self.add(Counter::Groups, 1);
        self.add(Counter::Transactions, transactions as u64);
        self.histograms.lock()[KV].saturating_record(nanos(took));
    }

    pub(crate) fn record(&self, timeline: &Timeline<'_>) {
        let mut histograms = self.histograms.lock();
        let mut to_commit = Duration::ZERO;
        for (state, span) in timeline.spans() {
            let took = span.end - span.start;
            histograms[state as usize].saturating_record(nanos(took));
            if state < State::KvDone {
                to_commit += took;
            }
        }
        histograms[COMMIT].saturating_record(nanos(to_commit));
        drop(histograms);
        self.tracer.iter().for_each(|tracer| tracer.record(timeline));
    }

    pub(crate) fn reset_latencies(&self) {
        self.histograms.lock().iter_mut().for_each(Histogram::reset);
    }

    pub(crate) fn snapshot(&self) -> Metrics {
        let mut metrics = Metrics::default();
        for (counter, value) in Counter::VARIANTS.iter().zip(&self.counters) {
            let help = counter.get_documentation().unwrap_or_default();
            metrics.add_counter(counter.into(), help, value.load(Ordering::Relaxed));
        }
        let states = State::VARIANTS[..KV].iter().map(|state| (state.latency_name(), state.help()));
        let whole = [
            ("kv_lat", "From the forming of a group until it is durable."),
            ("commit_lat", "From the submission of a transaction to its acknowledgement."),
        ];
        for ((name, help), histogram) in states.chain(whole).zip(&*self.histograms.lock()) {
            metrics.add_latency(summary(name, histogram), help);
        }
        metrics
    }
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}

fn summary(name: &'static str, histogram: &Histogram<u64>) -> Latency {
    let micros = |quantile| histogram.value_at_quantile(quantile) as f64 / 1e3;
    Latency {
        name,
        count: histogram.len(),
        mean_us: histogram.mean() / 1e3,
        p50_us: micros(0.5),
        p99_us: micros(0.99),
        p999_us: micros(0.999),
        max_us: micros(1.0),
    }
}
