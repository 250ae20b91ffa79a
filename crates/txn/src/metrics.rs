//! Counters and latency histograms.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hdrhistogram::Histogram;
use parking_lot::Mutex;
use serde::Serialize;
use strum::{EnumCount, IntoStaticStr, VariantArray};

use crate::{State, Timeline};

/// Named figures at one moment. They serialize as they are, to JSON for example.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Metrics {
    /// Figures that only grow.
    pub counters: BTreeMap<&'static str, u64>,
    /// Figures that rise and fall.
    pub gauges: BTreeMap<&'static str, u64>,
    /// The time in each [`State`], in the order of the states; then `kv_lat`, the time to commit a
    /// group, and `commit_lat`, from a transaction's submission to its acknowledgement.
    pub latencies: Vec<Latency>,
}

/// The summary of a latency histogram, in microseconds and to two significant digits.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Latency {
    /// What was timed.
    pub name: &'static str,
    /// How often.
    pub count: u64,
    /// The mean.
    pub mean_us: f64,
    /// The median.
    pub p50_us: f64,
    /// The 99th percentile.
    pub p99_us: f64,
    /// The 99.9th percentile.
    pub p999_us: f64,
    /// The longest.
    pub max_us: f64,
}

impl Metrics {
    /// The figures in Prometheus' text format, each name behind `bluestore_`.
    pub fn to_prometheus(&self) -> String {
        let mut text = String::new();
        self.write_prometheus(&mut text).expect("writing to a string does not fail");
        text
    }

    fn write_prometheus(&self, out: &mut String) -> std::fmt::Result {
        for (name, value) in &self.counters {
            writeln!(out, "# TYPE bluestore_{name}_total counter\nbluestore_{name}_total {value}")?;
        }
        for (name, value) in &self.gauges {
            writeln!(out, "# TYPE bluestore_{name} gauge\nbluestore_{name} {value}")?;
        }
        for latency in &self.latencies {
            let name = format!("bluestore_{}_seconds", latency.name);
            writeln!(out, "# TYPE {name} summary")?;
            let quantiles =
                [(0.5, latency.p50_us), (0.99, latency.p99_us), (0.999, latency.p999_us)];
            for (quantile, micros) in quantiles {
                writeln!(out, "{name}{{quantile=\"{quantile}\"}} {}", micros / 1e6)?;
            }
            writeln!(out, "{name}_sum {}", latency.mean_us * latency.count as f64 / 1e6)?;
            writeln!(out, "{name}_count {}", latency.count)?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Counter {
    Transactions,
    Groups,
    GroupsJoined,
    GroupsLedBySubmitter,
    SyncSubmits,
    ThrottleWaits,
    DirectBytes,
    DeferredBytes,
    DeferredBatches,
    DeferredReplayed,
    JournalRecords,
    JournalBytes,
    JournalSeals,
    JournalCheckpoints,
    JournalFullWaits,
    JournalBypasses,
    JournalReplayed,
}

pub(crate) struct Recorder {
    counters: [AtomicU64; Counter::COUNT],
    /// In nanoseconds: one for each state that takes time, then those of [`KV`] and [`COMMIT`].
    histograms: Mutex<Vec<Histogram<u64>>>,
}

const KV: usize = State::Done as usize;
const COMMIT: usize = KV + 1;

impl Recorder {
    pub(crate) fn new() -> Self {
        let longest = nanos(Duration::from_secs(3600));
        let histogram = Histogram::new_with_max(longest, 2).expect("the bounds are valid");
        Self { counters: Default::default(), histograms: Mutex::new(vec![histogram; COMMIT + 1]) }
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.counters[counter as usize].fetch_add(amount, Ordering::Relaxed);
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
    }

    pub(crate) fn reset_latencies(&self) {
        self.histograms.lock().iter_mut().for_each(Histogram::reset);
    }

    pub(crate) fn snapshot(&self) -> Metrics {
        let value = |counter: Counter| self.counters[counter as usize].load(Ordering::Relaxed);
        let states = State::ALL[..KV].iter().map(|state| state.latency_name());
        let names = states.chain(["kv_lat", "commit_lat"]);
        Metrics {
            counters: Counter::VARIANTS.iter().map(|&one| (one.into(), value(one))).collect(),
            gauges: BTreeMap::new(),
            latencies: names.zip(&*self.histograms.lock()).map(summary).collect(),
        }
    }
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}

fn summary((name, histogram): (&'static str, &Histogram<u64>)) -> Latency {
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
