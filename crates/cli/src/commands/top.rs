//! `bluestore top`.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result};
use bluestore::{Sample, Timing};
use bluestore_remote::{Access, Client};
use indicatif::HumanBytes;
use serde::Serialize;

use crate::args::parse_seconds;
use crate::console::stdout;
use crate::console::text::escaped;

const CLEAR_SCREEN: &[u8] = b"\x1b[H\x1b[2J";

const COUNTS: [&str; 5] =
    ["transactions", "groups", "device_flushes", "device_reads", "device_writes"];
const VOLUMES: [&str; 4] =
    ["direct_bytes", "deferred_bytes", "device_bytes_read", "device_bytes_written"];

/// Watch a store that is being served: its rates, and the time that transactions spend in each state
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  bluestore top store\n  bluestore top store --count 1 --json")]
pub(crate) struct Args {
    /// The store's folder, block device or image file
    store: PathBuf,

    /// The seconds that each report covers
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = parse_seconds)]
    interval: Duration,

    /// End after this many reports
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Print each report as JSON, with every counter
    #[arg(long)]
    json: bool,
}

/// What happened in one interval.
#[derive(Serialize)]
struct Report {
    per_second: BTreeMap<String, f64>,
    gauges: BTreeMap<String, u64>,
    latencies: Vec<Latency>,
}

#[derive(Serialize)]
struct Latency {
    name: String,
    per_second: f64,
    /// `None` if nothing was timed.
    mean_us: Option<f64>,
    p99_us_since_mount: f64,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let not_served =
        || format!("no process of yours serves {}: see `bluestore serve`", escaped(&args.store));
    let store = Client::find(&args.store, Access::Read)?.with_context(not_served)?;
    let (mut before, mut then) = (store.sample()?, Instant::now());
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        thread::sleep(args.interval);
        let (after, now) = (store.sample()?, Instant::now());
        let report = Report::between(&before, &after, now - then);
        if args.json {
            stdout::print_json(&report)?;
        } else {
            stdout::print_data(if io::stdout().is_terminal() { CLEAR_SCREEN } else { &[] })?;
            stdout::print_text(|out| writeln!(out, "{report}"))?;
        }
        (before, then) = (after, now);
    }
    Ok(())
}

impl Report {
    /// A figure that has fallen was started again by a mount, and counts as unchanged.
    fn between(before: &Sample, after: &Sample, time: Duration) -> Self {
        let rate =
            |after: u64, before: u64| after.saturating_sub(before) as f64 / time.as_secs_f64();
        let per_second = after.counters.iter().map(|(name, &value)| {
            (name.clone(), rate(value, before.counters.get(name).copied().unwrap_or(value)))
        });
        let latencies = after.timings.iter().zip(&before.timings).map(|(after, before)| {
            let total = |timing: &Timing| timing.mean_us * timing.count as f64;
            let mean =
                || (total(after) - total(before)).max(0.0) / (after.count - before.count) as f64;
            Latency {
                name: after.name.clone(),
                per_second: rate(after.count, before.count),
                mean_us: (after.count > before.count).then(mean),
                p99_us_since_mount: after.p99_us,
            }
        });
        Self {
            per_second: per_second.collect(),
            gauges: after.gauges.clone(),
            latencies: latencies.collect(),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = |name: &str| self.per_second.get(name).copied().unwrap_or_default();
        writeln!(f, "{:28}{:>12}", "", "a second")?;
        COUNTS.iter().try_for_each(|name| writeln!(f, "{name:28}{:>12.0}", rate(name)))?;
        for name in VOLUMES {
            writeln!(f, "{name:28}{:>12}", HumanBytes(rate(name) as u64).to_string())?;
        }
        writeln!(
            f,
            "\n{:28}{:>12}{:>12}{:>24}",
            "", "a second", "mean µs", "p99 µs since the mount"
        )?;
        for Latency { name, per_second, mean_us, p99_us_since_mount: p99 } in &self.latencies {
            let mean = mean_us.map_or("-".into(), |mean| format!("{mean:.0}"));
            writeln!(f, "{name:28}{per_second:>12.0}{mean:>12}{p99:>24.0}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_has_the_rates_and_the_mean_of_its_own_interval() {
        let sample = |count: u64, mean_us| Sample {
            counters: [("groups".into(), count)].into(),
            gauges: BTreeMap::new(),
            timings: vec![Timing { name: "kv_lat".into(), count, mean_us, p99_us: 0.0 }],
        };
        let between = |before, after| Report::between(&before, &after, Duration::from_secs(2));
        let report = between(sample(10, 100.0), sample(30, 300.0));
        assert_eq!((report.per_second["groups"], report.latencies[0].mean_us), (10.0, Some(400.0)));
        let remounted = between(sample(30, 300.0), sample(1, 5.0));
        assert_eq!((remounted.per_second["groups"], remounted.latencies[0].mean_us), (0.0, None));
    }
}
