//! The `bluestore` command.

#![forbid(unsafe_code)]

mod archive;
mod args;
mod batch;
mod bench;
mod commands;
mod failure;
mod guard;
mod inspect;
mod measure;
mod mount;
mod new_file;
mod output;
mod pieces;
mod progress;
mod serve;
mod source;
mod tree;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::commands::{
    collection, completions, df, entries, expand, fsck, get, ls, mkfs, modify, put, stat, transfer,
};

/// A transaction is allocated on one thread and freed on another, which glibc's malloc does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const AFTER_HELP: &str = "\
OBJ is COLLECTION/NAME, split at the first slash. A size is 4096, 4k, 4KiB or 1.5G.
Exit status: 0 success, 1 a failure or a damaged store, 2 bad usage.

Example:
  bluestore mkfs store --size 1G
  echo hello | bluestore put store notes/greeting
  bluestore get store notes/greeting";

/// A transactional object store for a raw block device
#[derive(Parser)]
#[command(name = "bluestore", version, max_term_width = 100, after_help = AFTER_HELP)]
enum Command {
    Mkfs(mkfs::Args),
    Put(put::Args),
    Get(get::Args),
    Ls(ls::Args),
    Stat(stat::Args),
    Rm(modify::Remove),
    Mv(transfer::MoveArgs),
    Clone(transfer::CloneArgs),
    Truncate(modify::Truncate),
    Zero(modify::Zero),
    #[command(subcommand)]
    Attr(entries::Attr),
    #[command(subcommand)]
    Omap(entries::Omap),
    #[command(subcommand)]
    Collection(collection::Command),
    Df(df::Args),
    Fsck(fsck::Args),
    Expand(expand::Args),
    Export(archive::ExportArgs),
    Import(archive::ImportArgs),
    #[command(subcommand)]
    Inspect(inspect::Command),
    Serve(serve::Args),
    Bench(bench::Args),
    Completions(completions::Args),
}

fn main() -> ExitCode {
    output::show_library_warnings();
    let outcome = match Command::parse() {
        Command::Mkfs(args) => mkfs::run(args),
        Command::Put(args) => put::run(args),
        Command::Get(args) => get::run(args),
        Command::Ls(args) => ls::run(args),
        Command::Stat(args) => stat::run(args),
        Command::Rm(args) => modify::remove(args),
        Command::Mv(args) => transfer::run_move(args),
        Command::Clone(args) => transfer::run_clone(args),
        Command::Truncate(args) => modify::truncate(args),
        Command::Zero(args) => modify::zero(args),
        Command::Attr(command) => entries::attr(command),
        Command::Omap(command) => entries::omap(command),
        Command::Collection(command) => collection::run(command),
        Command::Df(args) => df::run(args),
        Command::Fsck(args) => fsck::run(args),
        Command::Expand(args) => expand::run(args),
        Command::Export(args) => archive::export(args),
        Command::Import(args) => archive::import(args),
        Command::Inspect(command) => inspect::run(command),
        Command::Serve(args) => serve::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Completions(args) => completions::run(args, Command::command()),
    };
    outcome.map_or_else(|error| failure::report(&error), |()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_a_summary_and_an_example() {
        fn check(command: &mut clap::Command) {
            let name = command.get_name().to_owned();
            assert!(command.get_about().is_some(), "{name} has no summary");
            assert!(command.render_long_help().to_string().contains("Example"), "{name}");
            command.get_subcommands_mut().filter(|sub| sub.get_name() != "help").for_each(check);
        }
        Command::command().debug_assert();
        check(&mut Command::command());
    }
}
