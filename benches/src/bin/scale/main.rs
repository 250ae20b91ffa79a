//! How cost and memory grow with the number and size of objects. Run `cargo xtask scale --help`.

#![forbid(unsafe_code)]

mod cost;
mod crowding;
mod history;
mod huge;
mod population;
mod report;
mod sparse;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use bluestore::{MkfsOptions, Options, Store, parse_size};
use bluestore_benches::{describe_machine, interrupt};
use clap::{Parser, value_parser};

use crate::cost::{BLOCK, PASSES};
use crate::population::Population;

/// The larger store has this many times the objects of the smaller.
const GROWTH: u64 = 10;
/// Room for the journal and for writes in flight.
const SLACK: u64 = 512 << 20;
/// The store of the parts that write little.
const SPARSE: u64 = 64 << 30;
/// More than an object's metadata, with the reserve for it.
const METADATA: u64 = 256;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    /// Each operation, among few objects and among many
    Objects,
    /// Each operation, among few others and among many in a transaction or in flight
    Operations,
    /// Cloning, comparing, truncating and removing a huge object
    Huge,
    /// A disk with a thousand snapshots
    History,
}

/// Measure how cost and memory grow with the number and size of objects
#[derive(Parser)]
#[command(bin_name = "cargo xtask scale")]
#[command(after_help = "Example:\n  cargo xtask scale --objects 200000 --cache 64M")]
struct Args {
    /// What to measure
    #[arg(default_value = "objects")]
    part: Part,

    /// The size of the huge object
    #[arg(long, value_name = "SIZE", default_value = "1T", value_parser = parse_size)]
    size: u64,

    /// Objects of 4 KiB in the larger store; the smaller has a tenth as many
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1000..=1 << 32))]
    objects: u64,

    /// The memory budget of all caches
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = parse_size)]
    cache: u64,

    /// A folder on the filesystem to use; what is made there is removed
    #[arg(long, default_value = "target/scale")]
    dir: PathBuf,
}

fn main() -> Result<()> {
    let args = Args::parse();
    interrupt::catch()?;
    let folder = fs::create_dir_all(&args.dir).and_then(|()| tempfile::tempdir_in(&args.dir));
    let folder = folder.with_context(|| format!("cannot write in {}", args.dir.display()))?;
    let mut options = Options::default();
    options.cache_size = args.cache;
    let new_store = |size, options: &Options| {
        Store::mkfs(&folder, size, &MkfsOptions::default())?;
        Store::mount(&folder, options)
    };
    let markdown = match args.part {
        Part::Objects => objects(&args, folder.path(), &options)?,
        Part::Operations => {
            report::crowding(&crowding::measure(&new_store(SPARSE, &crowding::lazy(options))?)?)
        }
        Part::History => history::measure(&new_store(SPARSE, &options)?)?,
        Part::Huge => {
            report::huge(args.size, &huge::measure(&new_store(SPARSE, &options)?, args.size)?)
        }
    };
    print!("{}. Cache budget: {} MiB.\n{markdown}", describe_machine(), args.cache >> 20);
    Ok(())
}

fn objects(args: &Args, folder: &Path, options: &Options) -> Result<String> {
    let ops = (args.objects / 50).min(20_000);

    let size = (args.objects + ops * PASSES as u64) * (BLOCK + METADATA) + SLACK;
    eprintln!("Writing out a store of {} MiB", size >> 20);
    let mut mkfs = MkfsOptions::default();
    mkfs.prefill = true;
    Store::mkfs(folder, size, &mkfs)?;
    let mut store = Store::mount(folder, options)?;

    let sparse = sparse::measure(&store, ops)?;
    let mut population = Population::new(&mut store, ops)?;
    let small = population.measure_at(args.objects / GROWTH)?;
    let large = population.measure_at(args.objects)?;
    store.unmount()?;
    let started = Instant::now();
    let store = Store::mount(folder, options)?;
    let mount = started.elapsed();
    store.unmount()?;
    Ok(report::objects(args.cache, &small, &large, &sparse, mount))
}
