//! `bluestore scrub`.

use std::num::NonZeroU64;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::args::size;
use crate::console::report::ReportArgs;
use crate::console::text::{bytes, counted};
use crate::console::{progress, stdout};
use crate::mount::store_args::{StoreArgs, streaming_options};
use crate::names::Object;
use bluestore_archive::JsonBytes;

/// Read all data and verify its checksums
///
/// Unlike `fsck --deep`, this works on a store that is being served. It lists the bytes that cannot
/// be read, and the exit status is then 1.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore scrub store --rate 50M")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Read at most this many bytes a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<NonZeroU64>,

    #[command(flatten)]
    report: ReportArgs,
}

fn parse_rate(text: &str) -> Result<NonZeroU64> {
    NonZeroU64::new(size::byte_count(text)?).context("expected more than 0")
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (mut verified, mut damaged) = (0, Vec::<(Object, Range<u64>)>::new());
    let outcome = args.store.open(streaming_options(), |store| {
        let progress = progress::bytes("scrubbing", None);
        let mut next_step = Instant::now();
        for step in store.scrub() {
            let step = step?;
            let len = |range: &Range<u64>| range.end - range.start;
            verified += len(&step.range) - step.damaged.iter().map(len).sum::<u64>();
            // An object whose own row is damaged is not read.
            if let Some(rate) = args.rate.filter(|_| step.range.end < u64::MAX) {
                thread::sleep(next_step.saturating_duration_since(Instant::now()));
                let cost = Duration::from_secs_f64(len(&step.range) as f64 / rate.get() as f64);
                next_step = Instant::now() + cost;
            }
            progress.set_position(verified);
            let object = Object { collection: step.collection, name: step.object };
            damaged.extend(step.damaged.into_iter().map(|range| (object.clone(), range)));
        }
        Ok(())
    });
    if outcome.is_err() && damaged.is_empty() {
        return outcome;
    }
    let printed = if args.report.json {
        let entry = |(object, range): &(Object, Range<u64>)| {
            let name = JsonBytes::new(&object.name);
            json!({"collection": object.collection, "name": name, "start": range.start, "end": range.end})
        };
        let damaged: Vec<_> = damaged.iter().map(entry).collect();
        stdout::print_json(&json!({"verified": verified, "damaged": damaged}))
    } else {
        stdout::print_text(|out| {
            for (object, Range { start, end }) in &damaged {
                match *end {
                    u64::MAX => writeln!(out, "damaged: {object}: all of it")?,
                    _ => writeln!(out, "damaged: {object}: bytes {start} to {end}")?,
                }
            }
            writeln!(out, "verified {}", bytes(verified))
        })
    };
    outcome?;
    let ranges = counted(damaged.len() as u64, "range");
    ensure!(damaged.is_empty(), "{ranges} cannot be read: restore those objects from a backup");
    printed
}
