//! Measures this store beside what a Rust program would use instead. Run
//! `cargo xtask bench peers --help`.

#![forbid(unsafe_code)]

mod engines;
mod report;
mod rows;
mod steady;
mod trial;
mod values;

use std::alloc::System;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use bluestore_benches::{describe_machine, interrupt, order, parse_seconds};
use bluestore_cost::Counting;
use clap::{Parser, ValueEnum, value_parser};

use crate::engines::Kind;
use crate::report::{Report, Run};
use crate::rows::{ROWS, Row};
use crate::trial::{Figure, Trial};
use crate::values::Values;

#[global_allocator]
static ALLOCATOR: Counting<System> = Counting(System);

/// Measure this store beside BlobDB, fjall, redb and plain files, interleaved
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench peers")]
#[command(after_help = "Example:\n  cargo xtask bench peers -w put-4k,hot-1m -e ours,files")]
struct Args {
    /// Workloads, separated by commas [default: all]
    #[arg(long, short, value_name = "NAMES", value_delimiter = ',')]
    #[arg(value_parser = ROWS.map(|row| row.name))]
    workloads: Vec<String>,

    /// Stores, separated by commas [default: all]
    #[arg(long, short, value_name = "NAMES", value_delimiter = ',')]
    engines: Vec<Kind>,

    /// Measurements of each; the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=99))]
    rounds: u32,

    /// The length of one measurement [default: 15 for steady, and 2 for the others]
    #[arg(long, value_parser = parse_seconds)]
    seconds: Option<f64>,

    /// Set an option of our store; may be repeated
    #[arg(short, value_name = "KEY=VALUE")]
    options: Vec<String>,

    /// A folder on the filesystem to measure; what is made there is removed [default: as --out]
    #[arg(long)]
    dir: Option<PathBuf>,

    /// Where the tables and the raw figures go
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,

    /// Run only the first workload on the first store, in this folder, and print its figures as JSON
    #[arg(long, hide = true, requires_all = ["workloads", "engines"])]
    trial_in: Option<PathBuf>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    interrupt::catch()?;
    if let Some(folder) = &args.trial_in {
        println!("{}", serde_json::to_string(&run_trial(&args, folder)?)?);
        return Ok(());
    }
    fs::create_dir_all(&args.out).with_context(|| format!("cannot make {}", args.out.display()))?;
    let mut runs = Vec::new();
    let outcome = measure(&args, &mut runs);
    if !runs.is_empty() {
        let markdown = format!(
            "{}{}. Interleaved runs{}: the median of up to {}.\n\n{}",
            if outcome.is_ok() { "" } else { "**This run did not finish.**\n" },
            describe_machine(),
            args.seconds.map_or(String::new(), |seconds| format!(" of {seconds} s")),
            args.rounds,
            Report(&runs).markdown()
        );
        println!("{markdown}");
        fs::write(args.out.join("peers.md"), markdown)?;
        fs::write(args.out.join("peers.json"), serde_json::to_string_pretty(&runs)?)?;
        eprintln!("Wrote peers.md and peers.json in {}", args.out.display());
    }
    outcome
}

fn measure(args: &Args, runs: &mut Vec<Run>) -> Result<()> {
    let parent = args.dir.as_ref().unwrap_or(&args.out);
    let kinds = if args.engines.is_empty() { Kind::value_variants() } else { &args.engines };
    let mut kinds: Vec<_> = kinds.iter().map(|&kind| vec![kind]).collect();
    let is_named = |name| args.workloads.is_empty() || args.workloads.iter().any(|it| it == name);
    for round in 1..=args.rounds {
        for row in ROWS.into_iter().filter(|row| is_named(row.name)) {
            for &kind in kinds.iter().flatten() {
                if kind == Kind::Device && row.on_the_device().is_none() {
                    continue;
                }
                let folder = tempfile::Builder::new().prefix("peers-").tempdir_in(parent);
                let folder =
                    folder.with_context(|| format!("cannot write in {}", parent.display()))?;
                let (name, title) = (row.name, kind.title());
                let figure = spawn_trial(args, row, kind, folder.path())
                    .with_context(|| format!("{name} on {title}"))?;
                let rate = figure.ops_per_s;
                eprintln!("round {round}/{}  {name:14} {title:7} {rate:>9.0}/s", args.rounds);
                runs.push(Run { row: name, engine: kind, round, figure });
            }
        }
        order::advance(&mut kinds, round);
    }
    Ok(())
}

/// In a process of its own, so that no store inherits another's heap or threads.
fn spawn_trial(args: &Args, row: Row, kind: Kind, folder: &Path) -> Result<Figure> {
    interrupt::check()?;
    let kind = kind.to_possible_value().expect("every store has a name");
    let mut command = Command::new(env::current_exe()?);
    command.args(["-w", row.name, "-e", kind.get_name(), "--trial-in"]).arg(folder);
    command.args(args.seconds.map(|seconds| format!("--seconds={seconds}")));
    command.args(args.options.iter().flat_map(|option| ["-o", option]));
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "it failed ({})", output.status);
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn run_trial(args: &Args, folder: &Path) -> Result<Figure> {
    let kind = args.engines[0];
    let row = ROWS.into_iter().find(|row| row.name == args.workloads[0]);
    let row = if kind == Kind::Device { row.and_then(Row::on_the_device) } else { row };
    let row = row.context("the bare device cannot do that")?;
    let time = Duration::from_secs_f64(args.seconds.unwrap_or(row.default_seconds()));
    Trial { row, kind, folder, options: &args.options, values: &Values::new(), time }.run()
}
