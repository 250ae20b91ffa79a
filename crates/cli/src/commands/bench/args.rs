//! The options of a run, and the workloads that it can measure.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::{ValueEnum, value_parser};

use super::content::SECTOR;
use crate::args::{Size, parse_seconds};
use crate::console::stdout::ReportArgs;
use crate::error::Usage;
use crate::mount::args::StoreArgs;

const MAX_SIZE: u64 = 64 << 20;

const EXAMPLES: &str = "\
The run makes collections named bench-*, touches no others, reads back a sample of what it wrote,
and removes them again, also after an error or Ctrl-C. A workload that creates objects ends early
rather than fill the store.

Examples:
  bluestore bench store --workload rand-4k
  bluestore bench store --workload rand-4k --fill 80 --seconds 300 --json
  bluestore bench store --workload create-4k --threads 2 --collections 2 -o backend=io_uring
  bluestore bench store --trace-file volume.csv --depth 16 --json
  xz -dc volume.csv.xz | bluestore bench store --trace-file - --ops 100000 --keep";

/// Measure the store's speed under one workload
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(super) store: StoreArgs,

    /// What to measure
    #[arg(
        long,
        short,
        value_name = "NAME",
        ignore_case = true,
        required_unless_present = "trace_file"
    )]
    pub(super) workload: Option<Workload>,

    /// Instead, replay this file, or - for standard input, as fast as the store takes it at --depth
    /// [default: 1]. It is a block trace (Alibaba, Tencent, MSR Cambridge, CloudPhysics, DiskSim,
    /// blkparse or fio's iolog), or a recording from -o record_transactions
    #[arg(long, value_name = "FILE", conflicts_with_all = ["workload", "seconds", "size", "threads", "objects", "fill"])]
    pub(super) trace_file: Option<PathBuf>,

    /// Leave what the run wrote in the store. A recording needs this, since it changes the collections
    /// that it names
    #[arg(long)]
    pub(super) keep: bool,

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

    #[command(flatten)]
    pub(super) report: ReportArgs,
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

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Workload {
    /// One 4 KiB write to a new object at a time, with a 2 ms pause between
    #[value(name = "serial-4k")]
    Serial4k,
    /// Random 4 KiB overwrites, at depth 1024
    #[value(name = "rand-4k")]
    Rand4k,
    /// Random 512-byte overwrites, which are deferred, at depth 1024
    #[value(name = "rand-512")]
    Rand512,
    /// Random 64 KiB overwrites, at depth 512
    #[value(name = "rand-64k")]
    Rand64k,
    /// New objects of 4 KiB, at depth 1024
    #[value(name = "create-4k")]
    Create4k,
    /// New objects of 4 MiB, at depth 16
    #[value(name = "create-4m")]
    Create4m,
    /// Random 4 KiB reads from the device, at depth 32
    #[value(name = "read-4k")]
    Read4k,
    /// Random 4 MiB reads from the device, at depth 8
    #[value(name = "read-4m")]
    Read4m,
    /// Random 4 KiB operations, 70% reads from the device and 30% overwrites, at depth 64
    Mixed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pattern {
    Serial,
    Create,
    Overwrite,
    Read,
    Mixed,
}

impl Workload {
    /// The pattern, with its default size and depth.
    pub(super) fn shape(self) -> (Pattern, u64, u64) {
        match self {
            Self::Serial4k => (Pattern::Serial, 4 * KIB, 1),
            Self::Rand4k => (Pattern::Overwrite, 4 * KIB, 1024),
            Self::Rand512 => (Pattern::Overwrite, 512, 1024),
            Self::Rand64k => (Pattern::Overwrite, 64 * KIB, 512),
            Self::Create4k => (Pattern::Create, 4 * KIB, 1024),
            Self::Create4m => (Pattern::Create, 4 * MIB, 16),
            Self::Read4k => (Pattern::Read, 4 * KIB, 32),
            Self::Read4m => (Pattern::Read, 4 * MIB, 8),
            Self::Mixed => (Pattern::Mixed, 4 * KIB, 64),
        }
    }

    pub(super) fn pattern(self) -> Pattern {
        self.shape().0
    }

    pub(super) fn name(self) -> String {
        self.to_possible_value().expect("no workload is hidden").get_name().to_owned()
    }
}

impl Pattern {
    pub(super) fn reads(self) -> bool {
        matches!(self, Self::Read | Self::Mixed)
    }

    pub(super) fn creates(self) -> bool {
        matches!(self, Self::Serial | Self::Create)
    }
}
