//! Measures this store beside what a Rust program would use instead. Run
//! `cargo xtask bench peers --help`.

#![forbid(unsafe_code)]

mod engines;
mod report;
mod rows;
mod trial;
mod values;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bluestore_benches::{describe_machine, interrupt, order, parse_seconds};
use clap::{Parser, ValueEnum, value_parser};

use crate::engines::Kind;
use crate::report::{Report, Run};
use crate::rows::ROWS;
use crate::trial::Trial;
use crate::values::Values;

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

    /// The length of one measurement
    #[arg(long, default_value_t = 2.0, value_parser = parse_seconds)]
    seconds: f64,

    /// Set an option of our store; may be repeated
    #[arg(short, value_name = "KEY=VALUE")]
    options: Vec<String>,

    /// A folder on the filesystem to measure; what is made there is removed [default: as --out]
    #[arg(long)]
    dir: Option<PathBuf>,

    /// Where the tables and the raw figures go
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,
}

fn main() -> Result<()> {
    let args = Args::parse();
    interrupt::catch()?;
    fs::create_dir_all(&args.out).with_context(|| format!("cannot make {}", args.out.display()))?;
    let mut runs = Vec::new();
    let outcome = measure(&args, &mut runs);
    if !runs.is_empty() {
        let markdown = format!(
            "{}{}. Interleaved runs of {} s: the median of up to {}.\n\n{}",
            if outcome.is_ok() { "" } else { "**This run did not finish.**\n" },
            describe_machine(),
            args.seconds,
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
    let (parent, values) = (args.dir.as_ref().unwrap_or(&args.out), Values::new());
    let kinds = if args.engines.is_empty() { Kind::value_variants() } else { &args.engines };
    let mut kinds: Vec<_> = kinds.iter().map(|&kind| vec![kind]).collect();
    let is_named = |name| args.workloads.is_empty() || args.workloads.iter().any(|it| it == name);
    for round in 1..=args.rounds {
        for row in ROWS.into_iter().filter(|row| is_named(row.name)) {
            for &kind in kinds.iter().flatten() {
                if kind == Kind::Device && !row.suits_the_device() {
                    continue;
                }
                let folder = tempfile::Builder::new().prefix("peers-").tempdir_in(parent);
                let folder =
                    folder.with_context(|| format!("cannot write in {}", parent.display()))?;
                let (options, time) = (&args.options[..], Duration::from_secs_f64(args.seconds));
                let trial =
                    Trial { row, kind, folder: folder.path(), options, values: &values, time };
                let (name, title) = (row.name, kind.title());
                let figure = trial.run().with_context(|| format!("{name} on {title}"))?;
                let rate = figure.ops_per_s;
                eprintln!("round {round}/{}  {name:14} {title:7} {rate:>9.0}/s", args.rounds);
                runs.push(Run { row: name, engine: kind, round, figure });
            }
        }
        order::advance(&mut kinds, round);
    }
    Ok(())
}
