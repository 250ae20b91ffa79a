//! The project's chores. Run `cargo xtask --help`.

mod packages;
mod rocksdb;
mod shell;
mod test;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "The project's chores")]
enum Task {
    /// Install what the build needs and compile RocksDB, once per machine
    Setup,
    /// Check format, lints and docs, and run every test
    Test,
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Setup => setup(),
        Task::Test => test::run(),
    }
}

fn setup() -> Result<()> {
    packages::ensure(&["g++", "libclang-dev"])?;
    rocksdb::ensure()
}
