//! The `bluestore-setup` command.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use bluestore_setup::{Library, Optimization, Sources, include_in_project};

const USAGE: &str = "\
Compile RocksDB for bluestore in minutes instead of half an hour, once per machine

Usage: bluestore-setup [--quick]                  in a project that depends on bluestore
       bluestore-setup [--quick] -- COMMAND...    for one command, such as `cargo install`

  --quick  Optimize less, which compiles sooner and runs slower

The library goes to ~/.cache/bluestore. It needs g++, and bluestore itself needs libclang.";

fn main() -> ExitCode {
    let mut args = std::env::args_os().skip(1).peekable();
    let optimization = match args.next_if(|arg| arg == "--quick") {
        Some(_) => Optimization::Quick,
        None => Optimization::Full,
    };
    let outcome = match (args.next(), args.next()) {
        (None, _) => set_up_project(optimization),
        (Some(first), Some(program)) if first == "--" => {
            run(Command::new(program).args(args), optimization)
        }
        (Some(first), _) if first == "--help" || first == "-h" => {
            println!("{USAGE}");
            Ok(())
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    outcome
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn set_up_project(optimization: Optimization) -> Result<()> {
    let (sources, root) = Sources::of_project(&std::env::current_dir()?)?;
    let library = Library::in_cache(sources, optimization)?;
    library.build()?;
    include_in_project(&root, &library.environment())?;
    eprintln!("==> Cargo now uses it in {}", root.display());
    Ok(())
}

fn run(command: &mut Command, optimization: Optimization) -> Result<()> {
    let library = Library::in_cache(Sources::of_the_lock_file()?, optimization)?;
    library.build()?;
    Err(command.envs(library.environment()).exec())
        .with_context(|| format!("cannot start `{}`", command.get_program().display()))
}
