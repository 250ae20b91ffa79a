//! `bench --trace-file`: the requests of a block trace, or the transactions of a recording.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use bluestore::{Options, Store};
use bluestore_workload::{Error, Ops, Replay, Tally, Workload};
use hdrhistogram::Histogram;
use serde::Serialize;

use super::args::Args;
use super::plan::Stop;
use super::report::Percentiles;
use super::scratch::Scratch;
use crate::args::named_file;
use crate::console::progress;
use crate::console::text::bytes;
use crate::error::Usage;
use crate::files::input;

const LOAD_DEPTH: u64 = 64;

#[derive(Serialize)]
struct Report {
    format: String,
    depth: u64,
    ops: u64,
    seconds: f64,
    ops_per_s: f64,
    reads: Requests,
    /// Trims too, though not their bytes.
    writes: Requests,
    /// How many runs the free space is in at the end.
    free_runs: u64,
    /// How much each of the store's counters grew.
    counters: BTreeMap<&'static str, u64>,
}

#[derive(Serialize)]
struct Requests {
    count: u64,
    bytes: u64,
    #[serde(flatten)]
    percentiles: Percentiles,
}

impl Requests {
    fn new(nanos: &Histogram<u64>, bytes: u64) -> Self {
        Self { count: nanos.len(), bytes, percentiles: Percentiles::of(nanos) }
    }

    fn describe(&self) -> String {
        format!("{} of {} in all, {}", self.count, bytes(self.bytes), self.percentiles)
    }
}

pub(super) fn run(args: &Args) -> Result<()> {
    let file = input::open(named_file(&args.trace_file), &args.store.store_files())?;
    let replay = Replay::new(file)?.first(args.ops.unwrap_or(u64::MAX));
    let refusal = "a recording changes the collections that it names, and that stays: give --keep";
    ensure!(replay.format().is_some() || args.keep, Usage(refusal.into()));

    let stop = Stop::on_signal()?;
    let mut defaults = Options::default();
    defaults.cache_data = replay.format().is_none();
    let report = args.store.with_store(defaults, |store| {
        // A recording has no use for collections of ours.
        let keep = args.keep && replay.format().is_some();
        Scratch::with(store, args.collections, keep, |scratch| {
            measure(store, scratch, &replay, args.depth.unwrap_or(1), &stop)
        })
    })?;

    let Report { ops, seconds, depth, ops_per_s, .. } = report;
    let device = |name| report.counters.get(name).copied().unwrap_or_default();
    let (requests, written) = (device("device_writes"), bytes(device("device_bytes_written")));
    let fields = [
        ("format", report.format.clone()),
        ("requests", format!("{ops} in {seconds:.3} s at depth {depth}: {ops_per_s:.0} a second")),
        ("reads", report.reads.describe()),
        ("writes", report.writes.describe()),
        ("device writes", format!("{requests} of {written} in all")),
        ("free runs", report.free_runs.to_string()),
    ];
    args.report.print(&report, &fields)
}

fn measure(
    store: &Store,
    scratch: &Scratch<'_>,
    replay: &Replay,
    depth: u64,
    stop: &Stop,
) -> Result<Report> {
    let target = scratch.target()?;
    play(store, replay.load(&target), LOAD_DEPTH, stop, "writing what the trace reads")?;
    scratch.settle()?;
    store.reset_latencies();

    let before = store.metrics().counters;
    let tally = play(store, replay.ops(&target), depth, stop, "replaying")?;
    store.drain()?;
    let mut counters = store.metrics().counters;
    counters.iter_mut().for_each(|(name, value)| *value -= before.get(name).unwrap_or(&0));

    let (ops, seconds) = (tally.reads.len() + tally.writes.len(), tally.elapsed.as_secs_f64());
    Ok(Report {
        format: replay.format().map_or("recording".into(), |format| format.to_string()),
        depth,
        ops,
        seconds,
        ops_per_s: if ops == 0 { 0.0 } else { ops as f64 / seconds },
        reads: Requests::new(&tally.reads, tally.bytes_read),
        writes: Requests::new(&tally.writes, tally.bytes_written),
        free_runs: store.free_extents()?.try_fold(0, |count, run| run.map(|_| count + 1))?,
        counters,
    })
}

fn play(
    store: &Store,
    ops: Ops<'_>,
    depth: u64,
    stop: &Stop,
    doing: &'static str,
) -> Result<Tally> {
    let (_spinner, mut started) = (progress::spinner(doing), 0);
    let ops = ops.take_while(|_| !stop.is_interrupted()).inspect(|_| started += 1);
    let tally = bluestore_workload::run(store, ops, depth).map_err(|error| match error {
        Error::Store(error) => {
            anyhow::Error::new(error).context(format!("{doing}: stopped at request {started}"))
        }
        other => other.into(),
    })?;
    ensure!(!stop.is_interrupted(), "interrupted");
    Ok(tally)
}
