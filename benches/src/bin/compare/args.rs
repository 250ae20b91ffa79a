use std::path::PathBuf;

use anyhow::{Result, ensure};
use bluestore_benches::parse_seconds;
use clap::{Parser, value_parser};

use crate::workload::{WORKLOADS, Workload};

const EXAMPLES: &str = "\
Examples:
  cargo xtask bench
  cargo xtask bench --workloads rand-4k,create-4k --rounds 1 --no-crash -o backend=io_uring
  cargo xtask bench --workloads rand-4k --no-ceph --sustain 300
  cargo xtask bench --no-ceph --rounds 6 --baseline ../old/target/release/bluestore";

/// Measure both commit modes beside real Ceph and the bare device, interleaved
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench", after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Workloads, separated by commas [default: all]
    #[arg(long, short, alias = "workload", value_name = "NAMES", value_delimiter = ',')]
    #[arg(value_parser = WORKLOADS.map(|workload| workload.name))]
    workloads: Vec<String>,

    /// Measurements of each; the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=99))]
    pub(crate) rounds: u32,

    /// The length of one measurement
    #[arg(long, default_value_t = 5.0, value_parser = parse_seconds)]
    pub(crate) seconds: f64,

    /// Leave Ceph out
    #[arg(long)]
    pub(crate) no_ceph: bool,

    /// Leave the bare device out
    #[arg(long)]
    pub(crate) no_device: bool,

    /// Leave the mount after a crash out
    #[arg(long)]
    pub(crate) no_crash: bool,

    /// Also run rand-4k for this long on a store that is 80% full; the target is for 300
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(5..=86_400))]
    pub(crate) sustain: Option<u32>,

    /// The size of each contender's file
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u64).range(2..=1024))]
    gib: u64,

    /// Set an option of our store; may be repeated
    #[arg(short, value_name = "KEY=VALUE")]
    pub(crate) options: Vec<String>,

    /// A folder on the filesystem to measure; what is made there is removed [default: as --out]
    #[arg(long)]
    pub(crate) dir: Option<PathBuf>,

    /// Where the table, the chart and the raw figures go
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    pub(crate) out: PathBuf,

    /// The bluestore command to measure [default: a release build of this checkout]
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,

    /// Also measure this other bluestore command, and print how the speed compares
    ///
    /// The two use one file, and take turns to go first, so an even number of rounds is the fairest.
    #[arg(long, value_name = "PATH", value_parser = parse_program)]
    pub(crate) baseline: Option<PathBuf>,
}

impl Args {
    pub(crate) fn workloads(&self) -> Vec<Workload> {
        let named = |workload: &Workload| self.workloads.iter().any(|name| name == workload.name);
        WORKLOADS.into_iter().filter(|one| self.workloads.is_empty() || named(one)).collect()
    }

    pub(crate) fn device_bytes(&self) -> u64 {
        self.gib << 30
    }

    pub(crate) fn binary(&self) -> Result<PathBuf> {
        let beside = std::env::current_exe()?.with_file_name("bluestore");
        let path = std::path::absolute(self.binary.as_ref().unwrap_or(&beside))?;
        ensure!(path.is_file(), "no {}: run `cargo xtask bench`, or give --binary", path.display());
        Ok(path)
    }
}

fn parse_program(text: &str) -> Result<PathBuf> {
    let path = std::path::absolute(text)?;
    ensure!(path.is_file(), "there is no such file");
    Ok(path)
}
