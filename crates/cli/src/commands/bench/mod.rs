//! `bluestore bench`: one workload, measured in collections of its own.

mod args;
mod content;
mod driver;
mod plan;
mod report;
mod scratch;
mod trace_file;

use std::time::Instant;

use anyhow::{Result, ensure};
use bluestore::{Options, Store};

pub(crate) use self::args::Args;
use self::plan::{Plan, Stop};
use self::report::{Costs, Mount, Report};
use self::scratch::Scratch;

pub(crate) fn run(args: Args) -> Result<()> {
    args.check()?;
    let Some(workload) = args.workload else { return trace_file::run(&args) };
    let stop = Stop::on_signal()?;
    let mut defaults = Options::default();
    defaults.cache_data = !workload.pattern().reads();

    let mounting = Instant::now();
    let report = args.store.with_store(defaults, |store| {
        let mount = Mount::new(store, mounting.elapsed());
        let plan = Plan::new(&args, workload, store)?;
        Scratch::with(store, plan.collections, args.keep, |scratch| {
            measure(store, &plan, scratch, &stop, mount)
        })
    })?;

    let printed = args.report.print_with(&report, |out| writeln!(out, "{report}"));
    // This decides the exit status even if nobody read the report.
    ensure!(!stop.is_interrupted(), "interrupted: the figures are those of the run until then");
    printed
}

fn measure(
    store: &Store,
    plan: &Plan,
    scratch: &Scratch<'_>,
    stop: &Stop,
    mount: Mount,
) -> Result<Report> {
    scratch.prefill(plan, stop)?;
    scratch.settle()?;
    store.reset_latencies();

    let before = Costs::take(store);
    let (tally, samples) = driver::run(store, plan, scratch, stop)?;
    // The clock has stopped, but what deferred writes still cost is a cost of this run.
    store.drain()?;
    let after = Costs::take(store);

    scratch.settle()?;
    let mut report = Report::new(store, plan, &tally, &before, after, stop, mount);
    for sample in samples {
        report.checked_writes += sample.check(store, scratch, plan.size)?;
    }
    Ok(report)
}
