//! The options of a run.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::value_parser;

use super::content::SECTOR;
use super::workload::{Pattern, Workload};
use crate::args::seconds::parse_seconds;
use crate::args::size::Size;
use crate::error::Usage;
use crate::mount::store_args::StoreArgs;

const MAX_SIZE: u64 = 64 << 20;

const EXAMPLES: &str = "\
The run makes collections named bench-*, touches no others, reads back a sample of what it wrote,
and removes them again, also after an error or Ctrl-C. A workload that creates objects ends early
rather than fill the store.

Examples:
  bluestore bench store --workload rand-4k
  bluestore bench store --workload rand-4k --fill 80 --seconds 300 --json
  bluestore bench store --workload create-4k --threads 2 --collections 2 -o backend=io_uring
  bluestore bench store --iolog job.iolog --depth 16";

/// Measure the store's speed under one workload
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(super) store: StoreArgs,

    /// What to measure
    #[arg(long, short, value_name = "NAME", ignore_case = true, required_unless_present = "iolog")]
    pub(super) workload: Option<Workload>,

    /// Instead, do the requests of a log that fio's --write_iolog wrote, without its waits, at
    /// --depth [default: 1]; each write is durable before it counts
    #[arg(long, value_name = "FILE", conflicts_with_all = ["workload", "seconds", "ops", "size", "threads", "objects", "fill"])]
    pub(super) iolog: Option<PathBuf>,

    /// How long to run
    #[arg(long, default_value = "5", value_parser = parse_seconds)]
    pub(super) seconds: Duration,

    /// End after this many operations, if that comes first
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub(super) ops: Option<u64>,

    /// Bytes per operation: a multiple of 512, up to 64M [default: as the workload is named]
    #[arg(long, value_parser = parse_size)]
    pub(super) size: Option<u64>,

    /// Operations in flight, over all threads [default: by workload]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=65_536))]
    pub(super) depth: Option<u64>,

    /// Threads that submit
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=256))]
    pub(super) threads: u64,

    /// Collections to spread the objects over
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=1024))]
    pub(super) collections: u64,

    /// Objects of 4 MiB to write first, as the working set [default: 64; 0 if the workload creates]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub(super) objects: Option<u64>,

    /// Make the working set this share of the store
    #[arg(long, value_name = "PERCENT", conflicts_with = "objects", value_parser = parse_percent)]
    pub(super) fill: Option<u64>,

    /// Print the report as JSON
    #[arg(long)]
    pub(super) json: bool,
}

impl Args {
    /// Refuses options that contradict each other.
    pub(super) fn check(&self) -> Result<(), Usage> {
        let conflict = match self.depth {
            Some(depth) if depth < self.threads => "--depth must be at least --threads",
            Some(depth)
                if depth > self.threads
                    && self.workload.is_some_and(|it| it.pattern() == Pattern::Serial) =>
            {
                "serial-4k has one write in flight per thread; for more, use create-4k"
            }
            _ => return Ok(()),
        };
        Err(Usage(conflict.into()))
    }
}

fn parse_size(text: &str) -> Result<u64> {
    let size = Size::parse(text)?;
    match size.bytes() {
        bytes @ 1..=MAX_SIZE if bytes.is_multiple_of(SECTOR as u64) => Ok(bytes),
        _ => Err(size.explain(anyhow!("expected a multiple of 512, up to 64M"))),
    }
}

fn parse_percent(text: &str) -> Result<u64> {
    let percent = text.strip_suffix('%').unwrap_or(text).parse().ok();
    percent.filter(|percent| (1..=99).contains(percent)).context("expected a number from 1 to 99")
}
