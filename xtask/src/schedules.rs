//! `cargo xtask schedules`: the power-loss harness, in the build whose threads a seed orders.

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{self, cargo, step, target_dir};

/// A crowd, a single writer, and a script that is cut at every I/O.
const SEEDS_OF_EACH_KIND: [&str; 3] = ["4", "5", "15"];

/// A cargo command for that build. It has a folder of its own, since every crate is built anew.
pub(crate) fn seeded_cargo(args: &[&str]) -> Command {
    let mut command = cargo(args);
    command.envs(["RUSTFLAGS", "RUSTDOCFLAGS"].map(|flags| (flags, "--cfg bluestore_shuttle")));
    command.env("CARGO_TARGET_DIR", target_dir().join("shuttle"));
    command
}

pub(crate) fn run(args: &[OsString]) -> Result<()> {
    step("Building in release mode, then running");
    shell::run(seeded_cargo(&["run", "--release", "-pbluestore-crash", "--"]).args(args))
}

/// The part of `cargo xtask test` that needs this build.
pub(crate) fn check() -> Result<()> {
    step("Cutting the power with the threads in seeded orders");
    let sync = ["-pbluestore-sync", "--locked"];
    shell::run(seeded_cargo(&["clippy", "--all-targets"]).args(sync).args(["--", "-Dwarnings"]))?;
    shell::run(seeded_cargo(&["test"]).args(sync))?;

    let harness = || seeded_cargo(&["run", "--quiet", "--locked", "-pbluestore-crash", "--"]);
    shell::run(harness().args(["--seed=100", "--cuts=5000"]))?;
    for seed in SEEDS_OF_EACH_KIND {
        let counters = || -> Result<Vec<String>> {
            let report = shell::output(harness().args(["--jobs=1", "--cuts=1", "--seed", seed]))?;
            // The last line says how long it took.
            Ok(report.lines().rev().skip(1).map(String::from).collect())
        };
        ensure!(counters()? == counters()?, "two runs of seed {seed} went different ways");
    }
    Ok(())
}
