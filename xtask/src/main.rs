//! The project's chores. Run `cargo xtask --help`.

mod clients;
mod cluster;
mod cycles;
mod demo;
mod example;
mod fuzz;
mod mutants;
mod prepare;
mod sandbox;
mod schedules;
mod shell;
mod test;
mod trio;

use std::ffi::OsString;

use anyhow::Result;
use clap::{Args, Parser};

use crate::prepare::{build_cli, install, setup};
use crate::shell::{cargo, step};

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "The project's chores")]
enum Task {
    /// Install what the build needs and compile RocksDB, once per machine
    Setup,
    /// Make a store, put real files through it, and leave it for you to try
    Demo,
    /// Start three nodes on loopback, store a file, and read it back without their leader
    Cluster(cluster::Args),
    /// Check format, lints and docs, and run every test
    Test,
    /// Check that no crate has modules that depend on each other
    Cycles,
    /// Cut the power of a simulated store over and over, and check that nothing is lost
    Crash(PassedOn),
    /// The same with the threads in a seeded order, so that a failure replays exactly
    Schedules(PassedOn),
    /// Plant known bugs in a copy of the code, and check that each is caught
    Mutants(mutants::Args),
    /// Feed arbitrary bytes to each parser, with cargo-fuzz
    Fuzz(fuzz::Args),
    /// Measure the store beside Ceph and the device; `bench peers`, beside other embedded stores;
    /// `bench cluster`, beside three nodes
    Bench(PassedOn),
    /// Measure how cost and memory grow with the number and size of objects
    Scale(PassedOn),
    /// Run an experiment: a matrix of parts, options, workloads and seeds
    Lab(PassedOn),
    /// Run a crate from outside the workspace, with its own allocator, device and commit log
    Example,
    /// Run real NBD clients against `bluestore serve`
    Clients(clients::Args),
}

/// The arguments of a task that is a program of its own, `--help` included.
#[derive(Args)]
#[command(disable_help_flag = true)]
struct PassedOn {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

impl PassedOn {
    fn has(&self, option: &str) -> bool {
        self.args.iter().any(|arg| arg.to_string_lossy().split('=').next() == Some(option))
    }
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Setup => setup(),
        Task::Demo => demo::run(),
        Task::Cluster(args) => cluster::run(args),
        Task::Test => test::run(),
        Task::Cycles => cycles::run(),
        Task::Crash(passed) => {
            setup()?;
            run_program(&["-pbluestore-crash", "--features=rocksdb"], passed)
        }
        Task::Schedules(passed) => schedules::run(&passed.args),
        Task::Mutants(args) => mutants::run(&args),
        Task::Fuzz(args) => fuzz::run(args),
        Task::Bench(ref passed)
            if let Some(name @ ("peers" | "cluster")) =
                passed.args.first().and_then(|it| it.to_str()) =>
        {
            let [binary, features] = ["bin", "features"].map(|flag| format!("--{flag}={name}"));
            let passed = PassedOn { args: passed.args[1..].to_vec() };
            setup()?;
            run_in_profile("--profile=plain", &["-pbluestore-benches", &binary, &features], passed)
        }
        Task::Bench(passed) => {
            install(&["fio"])?;
            let compare = ["-pbluestore-benches", "--bin=compare"];
            // Only the measured program is worth link-time optimization.
            if passed.has("--binary") {
                return run_in_profile("--profile=plain", &compare, passed);
            }
            build_cli()?;
            run_program(&compare, passed)
        }
        Task::Scale(passed) => {
            setup()?;
            run_program(&["-pbluestore-benches", "--bin=scale", "--features=rocksdb"], passed)
        }
        Task::Lab(passed) => {
            setup()?;
            run_in_profile("--profile=plain", &["-pbluestore-lab"], passed)
        }
        Task::Example => example::run(),
        Task::Clients(args) => clients::run(args),
    }
}

fn run_program(which: &[&str], passed: PassedOn) -> Result<()> {
    run_in_profile("--release", which, passed)
}

fn run_in_profile(profile: &str, which: &[&str], passed: PassedOn) -> Result<()> {
    step("Building in release mode, then running");
    let mut command = cargo(&["run", profile]);
    command.args(which);
    // Paths among the arguments are the user's.
    shell::run(command.current_dir(std::env::current_dir()?).arg("--").args(passed.args))
}
