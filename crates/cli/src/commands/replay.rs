//! `bluestore replay`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use bluestore::{Operation, Options, Recording, Store};
use serde::Serialize;

use crate::args::named_file;
use crate::console::progress;
use crate::console::stdout::ReportArgs;
use crate::console::text::{bytes, counted};
use crate::files::input;
use crate::mount::args::StoreArgs;

/// Do again the transactions that `-o record_transactions=FILE` recorded, and time them
///
/// They change the store, which should start as the recorded one did. They are submitted in their
/// order, as fast as the store takes them.
#[derive(clap::Args)]
#[command(after_help = "Example:
  bluestore bench old --workload rand-4k -o record_transactions=trace
  bluestore mkfs new --size 1G && bluestore replay new trace -o allocator=hybrid")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The recording, or - for standard input, which is the default
    file: Option<PathBuf>,

    #[command(flatten)]
    report: ReportArgs,
}

#[derive(Default, Serialize)]
struct Report {
    transactions: u64,
    written_bytes: u64,
    seconds: f64,
    device_writes: u64,
    device_bytes_written: u64,
    /// How many runs the free space is in at the end.
    free_runs: u64,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let input = input::open(named_file(&args.file), &args.store.store_files())?;
    let recording = Recording::new(input)?;
    let report = args.store.with_store(Options::default(), |store| replay(store, recording))?;
    let fields = [
        ("transactions", report.transactions.to_string()),
        ("written", bytes(report.written_bytes)),
        ("seconds", format!("{:.3}", report.seconds)),
        ("device writes", report.device_writes.to_string()),
        ("device bytes", bytes(report.device_bytes_written)),
        ("free runs", report.free_runs.to_string()),
    ];
    args.report.print(&report, &fields)
}

fn replay(store: &Store, recording: Recording<std::fs::File>) -> Result<Report> {
    let (mut report, progress) = (Report::default(), progress::bytes("replaying", None));
    let (before, started) = (store.metrics().counters, Instant::now());
    for recorded in recording {
        let submitted = recorded.and_then(|(collection, transaction)| {
            store.submit(&collection, &transaction).map(|_| transaction)
        });
        let stopped = || format!("stopped after {}", counted(report.transactions, "transaction"));
        for operation in submitted.with_context(stopped)?.operations() {
            if let Operation::Write { data, .. } = operation {
                report.written_bytes += data.len() as u64;
            }
        }
        report.transactions += 1;
        progress.set_position(report.written_bytes);
    }
    store.drain()?;
    let (seconds, after) = (started.elapsed().as_secs_f64(), store.metrics().counters);
    let grown = |name| after.get(name).zip(before.get(name)).map_or(0, |(now, then)| now - then);
    Ok(Report {
        seconds,
        device_writes: grown("device_writes"),
        device_bytes_written: grown("device_bytes_written"),
        free_runs: store.free_extents()?.try_fold(0, |count, run| run.map(|_| count + 1))?,
        ..report
    })
}
