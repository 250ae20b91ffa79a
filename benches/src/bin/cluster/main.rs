//! Measures a cluster on loopback beside one store. Run `cargo xtask bench cluster --help`.

#![forbid(unsafe_code)]

mod copies;
mod events;
mod load;
mod nodes;
mod rados;

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bluestore_benches::verdict::{Goal, Verdicts, median};
use bluestore_benches::{describe_machine, interrupt, order, parse_seconds};
use clap::{Parser, value_parser};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::load::{Call, Figure, Target, WORKLOADS, Workload};

/// As in the `bluestore` command.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const FAILOVERS: u32 = 10;

/// Measure stores beside clusters, interleaved; then failover, filling a new node, and idling
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench cluster")]
struct Args {
    /// Only these workloads, separated by commas, and nothing else
    #[arg(long, short, value_name = "NAMES", value_delimiter = ',')]
    #[arg(value_parser = WORKLOADS.map(|it| it.name))]
    workloads: Vec<String>,

    /// Only failover, filling and idling
    #[arg(long, conflicts_with_all = ["workloads", "rados"])]
    no_workloads: bool,

    /// Measurements of each workload; the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=99))]
    rounds: u32,

    /// The length of one measurement
    #[arg(long, default_value_t = 3.0, value_parser = parse_seconds)]
    seconds: f64,

    /// A folder on the filesystem to measure; what is made there is removed
    #[arg(long, default_value = "target/bench")]
    dir: PathBuf,

    /// Compare three nodes with a running Ceph instead, such as "rados -p POOL". It should have
    /// three OSDs on the disk of --dir, each on a prefilled file of 4 GiB as the nodes then are
    #[arg(long, value_name = "COMMAND")]
    rados: Option<String>,

    /// Be a node on this store.
    #[arg(long, hide = true)]
    node: Option<PathBuf>,

    #[arg(long, hide = true, default_value_t = 0)]
    port: u16,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Setup {
    Stores(usize),
    Nodes(usize),
    Ceph,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(store) = &args.node {
        return nodes::serve(store, args.port);
    }
    interrupt::catch()?;
    let mut verdicts = Verdicts::default();
    println!(
        "{}. Interleaved runs of {} s: the median of {}.\n",
        describe_machine(),
        args.seconds,
        args.rounds
    );
    if !args.no_workloads {
        args.compare(&mut verdicts)?;
    }
    if args.workloads.is_empty() && args.rados.is_none() {
        args.measure_events(&mut verdicts)?;
    }
    if args.workloads.is_empty() || args.rados.is_some() {
        println!("\n{verdicts}");
    }
    Ok(())
}

impl Args {
    fn scratch(&self) -> Result<TempDir> {
        let made = fs::create_dir_all(&self.dir)
            .and_then(|()| TempDir::with_prefix_in("cluster-", &self.dir));
        made.with_context(|| format!("cannot write in {}", self.dir.display()))
    }

    fn measure(&self, workload: Workload, setup: Setup) -> Result<Figure> {
        let (folder, time) = (self.scratch()?, Duration::from_secs_f64(self.seconds));
        let (_nodes, target) = match setup {
            Setup::Stores(count) => {
                let stores =
                    (0..count).map(|nth| nodes::mount(&folder.path().join(nth.to_string())));
                (Vec::new(), Target::Stores(stores.collect::<Result<_>>()?))
            }
            Setup::Nodes(count) => {
                if self.rados.is_some() && workload.call == Call::Put {
                    nodes::prefill(folder.path(), count)?;
                }
                let (nodes, client) = nodes::found(folder.path(), count)?;
                (nodes, Target::Cluster(client.into()))
            }
            Setup::Ceph => {
                let rados = self.rados.as_deref().unwrap_or_default();
                return rados::measure(rados, workload, time, folder.path());
            }
        };
        target.measure(workload, time, folder.path())
    }

    fn compare(&self, verdicts: &mut Verdicts) -> Result<()> {
        println!(
            "| Workload | On | Calls a second | Median latency | Disk bytes per byte |\n|---|---|--:|--:|--:|"
        );
        let is_named = |it: &Workload| {
            self.workloads.is_empty() || self.workloads.iter().any(|name| name == it.name)
        };
        for workload in WORKLOADS.into_iter().filter(is_named) {
            let mut setups = self.setups(workload);
            let mut figures = BTreeMap::<Setup, Vec<Figure>>::new();
            for round in 1..=self.rounds {
                for &setup in setups.iter().flatten() {
                    figures.entry(setup).or_default().push(self.measure(workload, setup)?);
                }
                order::advance(&mut setups, round);
            }
            figures.iter().for_each(|(&setup, figures)| print_row(workload, setup, figures));
            if let Some(ceph) = figures.get(&Setup::Ceph) {
                let pairs = figures[&Setup::Nodes(3)].iter().zip(ceph);
                let ratio = median(pairs.map(|(ours, ceph)| ours.per_second / ceph.per_second));
                let what = format!("{}, three nodes to Ceph", workload.name);
                verdicts.add(&what, ratio, Goal::AtLeast(workload.goal), "x");
            }
        }
        Ok(())
    }

    fn setups(&self, workload: Workload) -> Vec<Vec<Setup>> {
        let mut setups = match self.rados {
            Some(_) => vec![Setup::Nodes(3), Setup::Ceph],
            None => vec![Setup::Stores(1), Setup::Stores(3), Setup::Nodes(1), Setup::Nodes(3)],
        };
        // Reading one of three stores is reading one.
        setups.retain(|&setup| workload.call == Call::Put || setup != Setup::Stores(3));
        setups.into_iter().map(|setup| vec![setup]).collect()
    }

    fn measure_events(&self, verdicts: &mut Verdicts) -> Result<()> {
        for (signal, fate) in [(Signal::SIGKILL, "killed"), (Signal::SIGSTOP, "paused")] {
            let seconds = events::failovers(self.scratch()?.path(), signal, FAILOVERS)?;
            let (worst, what) = (
                seconds.iter().copied().reduce(f64::max),
                format!("Failover from a {fate} leader"),
            );
            verdicts.add(&format!("{what}, median"), median(seconds), Goal::AtMost(2.0), " s");
            verdicts.add(&format!("{what}, worst of {FAILOVERS}"), worst, Goal::AtMost(2.0), " s");
        }
        println!(
            "\n| Filling a new node | Seconds | Commits meanwhile | The slowest | Peak memory: sender | receiver |"
        );
        println!("|---|--:|--:|--:|--:|--:|");
        for gib in [1, 4] {
            let events::Filling {
                seconds,
                commits,
                slowest_commit_ms: slowest,
                sender_mib,
                receiver_mib,
            } = events::filling(self.scratch()?.path(), gib << 30)?;
            println!(
                "| {gib} GiB | {seconds:.1} | {commits} | {slowest:.0} ms | {sender_mib:.0} MiB | {receiver_mib:.0} MiB |"
            );
        }
        println!("\n| Idle nodes | Groups | Each takes of a core |\n|--:|--:|--:|");
        for count in [5, 10, 20] {
            let percent = 100.0 * events::idling(self.scratch()?.path(), count)?;
            println!("| {count} | {} | {percent:.1}% |", events::GROUPS_PER_NODE * count);
        }
        Ok(())
    }
}

fn print_row(workload: Workload, setup: Setup, figures: &[Figure]) {
    let on = match setup {
        Setup::Stores(1) => "1 store".into(),
        Setup::Stores(count) => format!("{count} stores"),
        Setup::Nodes(1) => "1 node".into(),
        Setup::Nodes(count) => format!("{count} nodes"),
        Setup::Ceph => "Ceph".into(),
    };
    let cell = |field: fn(&Figure) -> Option<f64>, unit: &str| {
        let value = median(figures.iter().filter_map(field));
        value.map_or(String::new(), |value| format!("{value:.1}{unit} "))
    };
    let (rate, latency) = (cell(|it| Some(it.per_second), ""), cell(|it| it.median_us, " µs"));
    println!(
        "| {} | {on} | {rate}| {latency}| {}|",
        workload.name,
        cell(|it| it.amplification, "")
    );
}
