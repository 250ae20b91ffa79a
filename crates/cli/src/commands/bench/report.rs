//! The figures of a run. Their names are those of the JSON.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::time::{Duration, Instant};

use bluestore::txn::{Latency, Metrics};
use bluestore::{CommitMode, Store};
use bluestore_cost::Cost;
use bluestore_workload::Tally;
use hdrhistogram::Histogram;
use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use super::plan::{Plan, Stop};

/// A ratio is `None` where there was nothing to divide by.
#[derive(Serialize)]
pub(super) struct Report {
    workload: String,
    commit: CommitMode,
    size: u64,
    depth: u64,
    threads: u64,
    collections: u64,
    working_set_bytes: u64,
    ended_by: End,
    ops: u64,
    seconds: f64,
    ops_per_s: f64,
    #[serde(flatten)]
    latency: Percentiles,
    reads: Option<Percentiles>,
    writes: Option<Percentiles>,
    cpu_us_per_op: Option<f64>,
    cpu_cores: f64,
    context_switches_per_op: Option<f64>,
    allocations_per_op: Option<f64>,
    /// Of the device, and syncs of the key-value store.
    flushes_per_op: Option<f64>,
    flushes_per_group: Option<f64>,
    writes_per_group: Option<f64>,
    /// Written to the device and by the key-value store.
    device_bytes_per_op: Option<f64>,
    kv_bytes_per_op: Option<f64>,
    device_bytes_per_user_byte: Option<f64>,
    device_bytes_read_per_op: Option<f64>,
    pub(super) checked_writes: u64,
    /// Whole seconds only.
    ops_each_second: Vec<u64>,
    latencies: Vec<Latency>,
    /// How much each of the store's counters grew.
    counters: BTreeMap<&'static str, u64>,
    mount: Mount,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
enum End {
    Time,
    Ops,
    Space,
    Signal,
}

#[derive(Serialize)]
pub(super) struct Percentiles {
    p50_us: f64,
    p99_us: f64,
    p999_us: f64,
    max_us: f64,
}

impl Percentiles {
    pub(super) fn of(nanos: &Histogram<u64>) -> Self {
        let [p50_us, p99_us, p999_us, max_us] =
            [0.5, 0.99, 0.999, 1.0].map(|quantile| nanos.value_at_quantile(quantile) as f64 / 1e3);
        Self { p50_us, p99_us, p999_us, max_us }
    }
}

/// The mount before the run. After a crash, that is the recovery.
#[derive(Serialize)]
pub(super) struct Mount {
    seconds: f64,
    records_replayed: u64,
}

impl Mount {
    pub(super) fn new(store: &Store, took: Duration) -> Self {
        let records_replayed = store.metrics().counters["journal_replayed"];
        Self { seconds: took.as_secs_f64(), records_replayed }
    }
}

/// What the store and the process have used so far.
pub(super) struct Costs {
    at: Instant,
    process: Cost,
    metrics: Metrics,
}

impl Costs {
    pub(super) fn take(store: &Store) -> Self {
        Self { at: Instant::now(), process: Cost::so_far(), metrics: store.metrics() }
    }
}

impl Report {
    pub(super) fn new(
        store: &Store,
        plan: &Plan,
        tally: &Tally,
        before: &Costs,
        after: Costs,
        stop: &Stop,
        mount: Mount,
    ) -> Self {
        let Metrics { mut counters, latencies, .. } = after.metrics;
        counters.iter_mut().for_each(|(name, value)| *value -= before.metrics.counters[name]);
        let [flushes, written] = ["flushes", "bytes_written"].map(|it| on_devices(&counters, it));
        let process = after.process - before.process;

        let all = tally.reads.clone() + &tally.writes;
        let (ops, seconds) = (all.len(), tally.elapsed.as_secs_f64());
        let per = |amount: u64, count: u64| (count > 0).then(|| amount as f64 / count as f64);
        let if_any = |nanos: &Histogram<u64>| (!nanos.is_empty()).then(|| Percentiles::of(nanos));
        let whole_seconds = tally.elapsed.min(plan.duration).as_secs() as usize;
        Self {
            workload: plan.workload.name(),
            commit: store.label().commit,
            size: plan.size,
            depth: plan.depth,
            threads: plan.threads,
            collections: plan.collections,
            working_set_bytes: plan.objects * plan.object_size,
            ended_by: match ops {
                _ if stop.is_interrupted() => End::Signal,
                _ if ops == plan.ops_wanted => End::Ops,
                _ if ops == plan.ops_that_fit => End::Space,
                _ => End::Time,
            },
            ops,
            seconds,
            ops_per_s: ops as f64 / seconds,
            latency: Percentiles::of(&all),
            reads: if_any(&tally.reads),
            writes: if_any(&tally.writes),
            cpu_us_per_op: per(process.cpu.as_micros() as u64, ops),
            cpu_cores: process.cpu.div_duration_f64(after.at - before.at),
            context_switches_per_op: per(process.context_switches, ops),
            allocations_per_op: per(process.allocations, ops),
            flushes_per_op: per(flushes, ops),
            flushes_per_group: per(flushes, counters["groups"]),
            writes_per_group: per(tally.writes.len(), counters["groups"]),
            device_bytes_per_op: per(written, ops),
            kv_bytes_per_op: per(counters["kv_bytes_written"], ops),
            device_bytes_per_user_byte: per(written, tally.writes.len() * plan.size),
            device_bytes_read_per_op: per(counters["device_bytes_read"], ops),
            checked_writes: 0,
            ops_each_second: tally.seconds[..whole_seconds].to_vec(),
            latencies,
            counters,
            mount,
        }
    }
}

const RATES_PER_LINE: usize = 10;

/// The report, for people.
impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { workload, commit, depth, threads, collections, seconds, .. } = self;
        let (size, set) = (HumanBytes(self.size), HumanBytes(self.working_set_bytes));
        writeln!(f, "{workload}, {commit} commit")?;
        writeln!(
            f,
            "size {size}, depth {depth}, threads {threads}, collections {collections}, working set {set}\n"
        )?;

        let end = match self.ended_by {
            End::Time | End::Ops => "",
            End::Space => ", ended before the store was full",
            End::Signal => ", interrupted",
        };
        let (rate, ops) = (HumanCount(self.ops_per_s.round() as u64), HumanCount(self.ops));
        let bandwidth = HumanBytes((self.ops_per_s * self.size as f64) as u64);
        writeln!(f, "rate      {rate} ops/s, {bandwidth}/s ({ops} in {seconds:.2} s{end})")?;
        writeln!(f, "latency   {}", self.latency)?;
        if let (Some(reads), Some(writes)) = (&self.reads, &self.writes) {
            writeln!(f, "  reads   {reads}\n  writes  {writes}")?;
        }
        self.write_costs(f)?;
        self.write_states(f)?;
        self.write_seconds(f)?;

        if self.reads.is_some() {
            write!(f, "\nEvery read came from the right place.")?;
        }
        if self.writes.is_some() {
            write!(f, "\nA sample of the writes ({}) read back intact.", self.checked_writes)?;
        }
        Ok(())
    }
}

impl Report {
    fn write_costs(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let cpu = Ratio(self.cpu_us_per_op);
        writeln!(f, "CPU       {cpu:.1} µs per op, {:.2} cores", self.cpu_cores)?;
        writeln!(
            f,
            "          {:.1} allocations and {:.3} context switches per op",
            Ratio(self.allocations_per_op),
            Ratio(self.context_switches_per_op)
        )?;
        if self.writes.is_some() {
            writeln!(
                f,
                "flushes   {:.4} per op, {:.2} per group of {:.1} writes ({} of the device, {} of RocksDB)",
                Ratio(self.flushes_per_op),
                Ratio(self.flushes_per_group),
                Ratio(self.writes_per_group),
                self.counters["device_flushes"],
                self.counters["kv_syncs"],
            )?;
            writeln!(
                f,
                "written   {:.0} bytes per op ({:.0} by RocksDB), {:.2} per user byte",
                Ratio(self.device_bytes_per_op),
                Ratio(self.kv_bytes_per_op),
                Ratio(self.device_bytes_per_user_byte),
            )?;
        }
        writeln!(f, "read      {:.0} device bytes per op", Ratio(self.device_bytes_read_per_op))
    }

    fn write_states(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.writes.is_none() {
            return Ok(());
        }
        let [count, mean, p50, p99, p999] = ["count", "mean µs", "p50 µs", "p99 µs", "p99.9 µs"];
        writeln!(f, "\n{:28}{count:>10}{mean:>10}{p50:>10}{p99:>10}{p999:>10}", "state")?;
        for state in self.latencies.iter().filter(|state| state.count > 0) {
            write!(f, "{:28}{:>10}", state.name, state.count)?;
            for micros in [state.mean_us, state.p50_us, state.p99_us, state.p999_us] {
                write!(f, "{micros:>10.1}")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }

    fn write_seconds(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.ops_each_second.len() < 2 {
            return Ok(());
        }
        writeln!(f, "\nops in each second")?;
        for (line, rates) in self.ops_each_second.chunks(RATES_PER_LINE).enumerate() {
            write!(f, "{:>5} s", line * RATES_PER_LINE)?;
            rates.iter().try_for_each(|rate| write!(f, " {rate:>6}"))?;
            writeln!(f)?;
        }
        Ok(())
    }
}

impl Display for Percentiles {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { p50_us, p99_us, p999_us, max_us } = self;
        write!(
            f,
            "p50 {p50_us:.0} µs, p99 {p99_us:.0} µs, p99.9 {p999_us:.0} µs, max {max_us:.0} µs"
        )
    }
}

struct Ratio(Option<f64>);

impl Display for Ratio {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(ratio) => ratio.fmt(f),
            None => f.write_str("-"),
        }
    }
}

/// A count of both devices together. It includes RocksDB's share, since that lives on them.
pub(super) fn on_devices(counters: &BTreeMap<&str, u64>, what: &str) -> u64 {
    let count = |device| counters.get(&*format!("{device}_{what}")).copied();
    ["device", "db_device"].into_iter().filter_map(count).sum()
}
