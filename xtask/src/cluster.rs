//! `cargo xtask cluster`: three nodes on loopback, and a file that outlives their leader.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::prepare::{build_quick_cli, chosen_cli, install, setup};
use crate::sandbox::Sandbox;
use crate::shell::{self, cargo, step};
use crate::trio::Trio;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file to store [default: the `bluestore` binary]
    file: Option<PathBuf>,

    /// Leave the cluster running for you to try, until Ctrl-C
    #[arg(long)]
    keep: bool,

    /// Use this `bluestore` instead of building one
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,

    /// Instead, check five clients through this many faults: on three nodes, or as root on seven
    #[arg(long, value_name = "ROUNDS", conflicts_with_all = ["file", "keep", "binary"],
          value_parser = clap::value_parser!(u32).range(1..))]
    faults: Option<u32>,

    /// Decides which node each fault hits, and for how long
    #[arg(long, default_value_t = 1, requires = "faults")]
    seed: u64,
}

pub(crate) fn run(args: Args) -> Result<()> {
    if let Some(rounds) = args.faults {
        return faults(rounds, args.seed);
    }
    let binary = chosen_cli(args.binary, || build_quick_cli(&[]))?;
    let (file, sandbox) = (args.file.unwrap_or(binary.clone()), Sandbox::new(binary.clone())?);
    fs::copy(&file, sandbox.path("original"))
        .with_context(|| format!("cannot read {}", file.display()))?;

    sandbox.step("Starting three nodes")?;
    let mut trio = Trio::start(&sandbox)?;
    let address = trio.address();
    sandbox.step(&format!("Storing {}", file.display()))?;
    sandbox.run(&format!("bluestore put {address} files/first original"))?;
    println!("{}", trio.status("")?);

    sandbox.step("Killing the leader, and reading the file back from the other two")?;
    let killed = trio.kill_leader()?;
    sandbox.run(&format!("bluestore get {address} files/first copy"))?;
    sandbox.run("cmp original copy")?;
    trio.restart(killed)?;
    trio.status("")?;
    println!("The copy is identical, and the third node is back.");

    if args.keep {
        let binary = binary.display();
        println!("\nThe cluster is yours to try, until Ctrl-C removes it:\n");
        println!("    {binary} put {address} notes/readme README.md");
        println!("    {binary} ls {address}");
        println!("    {binary} cluster status {address}");
        sandbox.wait_for_interrupt();
        return Ok(());
    }
    trio.finish()
}

fn faults(rounds: u32, seed: u64) -> Result<()> {
    setup()?;
    // Only root can make network namespaces.
    let (filter, seconds) = match nix::unistd::geteuid().is_root() {
        true => install(&["iproute2"]).map(|()| ("seven_nodes::", 3))?,
        false => ("faults::", 2),
    };
    step(&format!("Building the tests, then running one; a round takes about {seconds} s"));
    // With the flags of `cargo xtask test`, whose build it can then share.
    let mut test = cargo(&["test", "--workspace", "--all-features", "--test=cluster"]);
    test.args(["--", filter, "--nocapture"]);
    shell::run(test.env("ROUNDS", rounds.to_string()).env("SEED", seed.to_string()))
}
