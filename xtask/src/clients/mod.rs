//! `cargo xtask clients`: real NBD clients against `bluestore serve`.

mod aging;
mod backups;
mod bench;
mod ext4;
mod in_service;
mod rbd;
mod replicated;
mod tools;

use std::path::PathBuf;

use anyhow::Result;

use crate::prepare::{build_cli, chosen_cli, install};
use crate::sandbox::Sandbox;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Use this `bluestore` instead of building the release binary
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,

    /// Instead of the checks, measure with fio beside qemu-nbd on a raw file
    #[arg(long)]
    bench: bool,

    /// With --bench, measure the mover on an aged disk instead
    #[arg(long, requires = "bench")]
    aging: bool,

    /// How long each of the benchmark's runs lasts
    #[arg(long, value_name = "MS", default_value_t = 1500, requires = "bench",
          value_parser = clap::value_parser!(u32).range(1..))]
    run_ms: u32,
}

pub(crate) fn run(args: Args) -> Result<()> {
    install(&["qemu-utils", "libnbd-bin", "fio", "fuse3", "e2fsprogs"])?;
    let sandbox = Sandbox::new(chosen_cli(args.binary, build_cli)?)?;
    if args.aging {
        return aging::run(&sandbox, args.run_ms);
    }
    if args.bench {
        return bench::run(&sandbox, args.run_ms);
    }

    install(&["ceph-common"])?;
    sandbox.run("bluestore mkfs store --size 1G")?;
    tools::run(&sandbox)?;
    rbd::run(&sandbox)?;
    in_service::run(&sandbox)?;
    replicated::run(&sandbox)?;
    let skipped = ext4::obstacle();
    if skipped.is_none() {
        ext4::run(&sandbox)?;
        backups::run(&sandbox)?;
    }
    sandbox.step("bluestore fsck --deep")?;
    sandbox.run("bluestore fsck store --deep")?;
    match skipped {
        None => println!("All checks passed."),
        Some(why) => {
            println!("SKIPPED ext4, its backups and kill -9: {why}. The other checks passed.")
        }
    }
    Ok(())
}
