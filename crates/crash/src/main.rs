//! Cuts the power under simulated stores until one fails, or the time or the count is up.

#![forbid(unsafe_code)]

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bluestore::{CommitMode, Options};
use bluestore_crash::{Failure, Harness, KvKind, Tally, Workload};
use bluestore_sync::IS_SEEDED;
use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

/// With glibc's, a seventh of the time goes to allocating.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CUTS_PER_STORE: u64 = 50;
/// One seed in this many is a short script that is cut at every I/O. Under RocksDB, one would take
/// minutes.
const SCRIPT_EVERY: u64 = 16;
const SCRIPT_STEPS: usize = 16;
/// One seed in this many has several threads at work.
const CROWD_EVERY: u64 = 4;

/// Under RocksDB, one seed in this many keeps its store full, for so many cuts.
const FULL_EVERY: u64 = 4;
const CUTS_WHEN_FULL: u64 = 5;

/// Cuts the power under simulated stores, and checks that no acknowledged transaction is lost.
#[derive(Parser)]
#[command(name = "crash", after_help = "Example: cargo xtask crash --cuts 100000 --jobs 4")]
struct Args {
    /// The first seed; each store takes the next [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Stop after this long [default: 60, unless --cuts is given]
    #[arg(long)]
    seconds: Option<u64>,
    /// Stop after at least this many power cuts
    #[arg(long)]
    cuts: Option<u64>,
    /// Stores to run at once [default: enough to keep the cores busy]
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
    /// Run that one seed over and over, since threads may not meet the same way each time
    #[arg(long, requires = "seed")]
    replay: bool,
    /// What holds the metadata: simulated, or rocksdb in BlueFS
    #[arg(long, default_value_t)]
    kv: KvKind,
    /// Leave every option at its default, where the seed would choose one
    #[arg(long)]
    defaults: bool,
    /// Use only this commit mode: journal or rocksdb
    #[arg(long)]
    commit: Option<CommitMode>,
    /// Fix a mount option that the seed would choose
    #[arg(short = 'o', value_name = "KEY=VALUE", value_parser = parse_option)]
    options: Vec<(String, String)>,
}

fn parse_option(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once('=').context("expected KEY=VALUE")?;
    Options::default().set(key, value)?;
    Ok((key.into(), value.into()))
}

impl Args {
    fn harness(&self) -> Harness {
        let (commit, fixed) = (self.commit, self.options.clone());
        let harness = Harness::new();
        (if self.defaults { harness.default_options() } else { harness })
            .kv(self.kv)
            .mkfs(move |mkfs| mkfs.commit = commit.unwrap_or(mkfs.commit))
            .options(move |options| {
                for (key, value) in &fixed {
                    options.set(key, value).expect("parsing has tried it");
                }
            })
    }

    fn replay_command(&self, seed: u64) -> String {
        let commit = self.commit.map(|mode| format!(" --commit {mode}"));
        let options = self.options.iter().map(|(key, value)| format!(" -o {key}={value}"));
        let kv = (self.kv != KvKind::default()).then(|| format!(" --kv {}", self.kv));
        let defaults = self.defaults.then(|| " --defaults".into());
        let rest: String = kv.into_iter().chain(defaults).chain(commit).chain(options).collect();
        match IS_SEEDED {
            true => format!("cargo xtask schedules --seed {seed} --cuts 1 --jobs 1{rest}"),
            false => format!("cargo xtask crash --seed {seed} --replay{rest}"),
        }
    }
}

fn try_seed(harness: &Harness, kv: KvKind, seed: u64) -> Result<Tally, Failure> {
    if kv == KvKind::Simulated && seed % SCRIPT_EVERY == SCRIPT_EVERY - 1 {
        harness.cut_everywhere(seed, &Workload::new(seed).script(SCRIPT_STEPS))
    } else if kv != KvKind::Simulated && seed % FULL_EVERY == FULL_EVERY - 1 {
        harness.cut_when_full(seed, CUTS_WHEN_FULL)
    } else if seed.is_multiple_of(CROWD_EVERY) {
        harness.cut_in_crowd(seed, CUTS_PER_STORE)
    } else {
        harness.cut_at_random(seed, CUTS_PER_STORE)
    }
}

fn main() -> Result<ExitCode> {
    let args = Args::parse();
    let (harness, first) = (args.harness(), args.seed.unwrap_or_else(|| fastrand::u64(..1 << 40)));
    let seconds = args.seconds.unwrap_or(if args.cuts.is_some() { u64::MAX } else { 60 });
    // A store on the real clock sleeps about half of the time.
    let jobs = thread::available_parallelism()?.get() * if IS_SEEDED { 1 } else { 2 };
    let jobs = args.jobs.map_or(jobs, NonZeroUsize::get);
    eprintln!("cutting the power under {jobs} stores at a time, from seed {first}");

    let style = ProgressStyle::with_template("{elapsed_precise} {human_pos} cuts")?;
    let progress = ProgressBar::no_length().with_style(style);
    let (started, next) = (Instant::now(), AtomicU64::new(first));
    let (total, failed) = (Mutex::new(Tally::default()), OnceLock::new());
    let goes_on = || {
        failed.get().is_none()
            && started.elapsed() < Duration::from_secs(seconds)
            && args.cuts.is_none_or(|cuts| progress.position() < cuts)
    };
    let job = || {
        while goes_on() {
            match try_seed(
                &harness,
                args.kv,
                next.fetch_add((!args.replay).into(), Ordering::Relaxed),
            ) {
                Ok(tally) => {
                    progress.inc(tally.cuts());
                    *total.lock() += tally;
                }
                Err(failure) => drop(failed.set(failure)),
            }
        }
    };
    thread::scope(|scope| (0..jobs).for_each(|_| drop(scope.spawn(job))));
    progress.finish_and_clear();

    let (cuts, took) = (progress.position(), started.elapsed().as_secs_f64());
    if let Some(failure) = failed.get() {
        let (cuts, replay) = (cuts + failure.cuts, args.replay_command(failure.seed));
        eprintln!("{failure}");
        eprintln!("failed after {cuts} cuts and {took:.1} s; replay with: {replay}");
        return Ok(ExitCode::FAILURE);
    }
    let mut report: String = total
        .lock()
        .counters
        .iter()
        .map(|(name, count)| format!("{name:<28}{count:>14}\n"))
        .collect();
    report += &format!(
        "{cuts} power cuts in {took:.1} s, {:.0} a second: nothing lost\n",
        cuts as f64 / took
    );
    match io::stdout().write_all(report.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}
