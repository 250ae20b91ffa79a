//! The `bluestore` command: parses the arguments, runs one command, and reports how it ended.
//!
//! It is a library only so that it can be compiled before RocksDB is there to link. Nothing here is
//! an API.
//!
//! Each line may import only from the lines below it.
//!
//! ```text
//! commands       the commands
//! mount          from arguments to a mounted store
//! args           parsers for names, sizes and options
//! names          the names of objects
//! files          the user's files
//! console        standard output and standard error
//! error          errors that decide the exit status or carry a hint
//! ```

#![forbid(unsafe_code)]
// Only `console` prints, since it escapes what it is given.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod args;
mod commands;
mod console;
mod error;
mod files;
mod mount;
mod names;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::commands::{
    attr_omap, bench, change, check, collection, cp, db, export, get, health, import, inspect,
    list, mkfs, put, serve, space, top,
};
use crate::commands::{du, history};
use crate::console::{failure, stderr, stdout};

const AFTER_HELP: &str = "\
OBJ is COLLECTION/NAME, split at the first slash. A size is 4096, 4k, 4KiB or 1.5G.
Exit status: 0 success, 1 a failure or a damaged store, 2 bad usage.

Example:
  bluestore mkfs store --size 1G
  echo hello | bluestore put store notes/greeting
  bluestore get store notes/greeting";

/// A transactional object store for a raw block device
#[derive(Parser)]
#[command(name = "bluestore", bin_name = "bluestore", version, max_term_width = 100, after_help = AFTER_HELP)]
enum Command {
    Mkfs(mkfs::Args),
    Put(put::Args),
    Get(get::Args),
    Ls(list::LsArgs),
    Stat(list::StatArgs),
    Rm(change::RmArgs),
    Mv(change::MoveArgs),
    Cp(cp::Args),
    Clone(change::CloneArgs),
    Snapshot(history::SnapshotArgs),
    Freeze(history::FreezeArgs),
    Thaw(history::ThawArgs),
    Diff(history::DiffArgs),
    Truncate(change::TruncateArgs),
    Zero(change::ZeroArgs),
    #[command(subcommand)]
    Attr(attr_omap::Attr),
    #[command(subcommand)]
    Omap(attr_omap::Omap),
    #[command(subcommand)]
    Collection(collection::Command),
    Du(du::Args),
    Df(space::DfArgs),
    Health(health::Args),
    Fsck(check::FsckArgs),
    Scrub(check::ScrubArgs),
    Expand(space::ExpandArgs),
    Shrink(commands::defrag::ShrinkArgs),
    Defrag(commands::defrag::DefragArgs),
    Compact(space::CompactArgs),
    Export(export::ExportArgs),
    Import(import::Args),
    Salvage(export::SalvageArgs),
    #[command(subcommand)]
    Inspect(inspect::Command),
    #[command(subcommand)]
    Db(db::Command),
    Serve(serve::Args),
    Top(top::Args),
    #[cfg(feature = "cluster")]
    Node(commands::node::Args),
    #[cfg(feature = "cluster")]
    #[command(subcommand)]
    Cluster(commands::cluster::Command),
    Bench(bench::Args),
    /// Print a script that makes a shell complete commands and options
    #[command(after_help = "Example:\n  source <(bluestore completions bash)")]
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

#[doc(hidden)]
pub fn main() -> ExitCode {
    stderr::show_library_warnings();
    match Command::try_parse() {
        Ok(command) => failure::exit_status(run(command)),
        Err(error) => failure::report_unparsed(error),
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Mkfs(args) => mkfs::run(args),
        Command::Put(args) => put::run(args),
        Command::Get(args) => get::run(args),
        Command::Ls(args) => list::ls(args),
        Command::Stat(args) => list::stat(args),
        Command::Rm(args) => change::rm(args),
        Command::Mv(args) => change::mv(args),
        Command::Cp(args) => cp::run(args),
        Command::Clone(args) => change::clone(args),
        Command::Snapshot(args) => history::snapshot(args),
        Command::Freeze(args) => history::freeze(args),
        Command::Thaw(args) => history::thaw(args),
        Command::Diff(args) => history::diff(args),
        Command::Du(args) => du::run(args),
        Command::Truncate(args) => change::truncate(args),
        Command::Zero(args) => change::zero(args),
        Command::Attr(command) => attr_omap::attr(command),
        Command::Omap(command) => attr_omap::omap(command),
        Command::Collection(command) => collection::run(command),
        Command::Df(args) => space::df(args),
        Command::Health(args) => health::run(args),
        Command::Fsck(args) => check::fsck(args),
        Command::Scrub(args) => check::scrub(args),
        Command::Expand(args) => space::expand(args),
        Command::Shrink(args) => commands::defrag::shrink(args),
        Command::Defrag(args) => commands::defrag::defrag(args),
        Command::Compact(args) => space::compact(args),
        Command::Export(args) => export::export(args),
        Command::Import(args) => import::run(args),
        Command::Salvage(args) => export::salvage(args),
        Command::Inspect(command) => inspect::run(command),
        Command::Db(command) => db::run(command),
        Command::Serve(args) => serve::run(args),
        Command::Top(args) => top::run(args),
        #[cfg(feature = "cluster")]
        Command::Node(args) => commands::node::run(args),
        #[cfg(feature = "cluster")]
        Command::Cluster(command) => commands::cluster::run(command),
        Command::Bench(args) => bench::run(args),
        Command::Completions { shell } => {
            // The generator panics if a write fails, as one to a closed pipe does.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "bluestore", &mut script);
            stdout::print_data(&script)
        }
    }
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

    #[test]
    fn every_named_value_is_taken_in_any_case() {
        fn check(command: &clap::Command) {
            for arg in command.get_arguments().filter(|arg| arg.get_action().takes_values()) {
                let is_named = !arg.get_possible_values().is_empty();
                assert!(!is_named || arg.is_ignore_case_set(), "{command} {}", arg.get_id());
            }
            command.get_subcommands().for_each(check);
        }
        check(&Command::command());
    }
}
