//! What must be installed or built before a task can run.

use std::io::{IsTerminal, stderr, stdin};
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use anyhow::{Context, Result, bail};
use bluestore_setup::{Library, Optimization, Sources, write_local_config};

use crate::shell::{self, cargo, step, target_dir, workspace_root};

/// Installs the compilers that RocksDB needs, and compiles it unless that has been done.
pub(crate) fn setup() -> Result<()> {
    let optimization = match std::env::var_os("BLUESTORE_QUICK_ROCKSDB") {
        Some(_) => Optimization::Quick,
        None => Optimization::Full,
    };
    setup_during(optimization, || Ok(()))
}

/// Like [`setup`], while `work` runs. That may check and compile crates, but not link a program.
pub(crate) fn setup_during(
    optimization: Optimization,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    install(&["g++", "libclang-dev"])?;
    let (sources, _) = Sources::of_project(workspace_root())?;
    let library = Library::in_cache(sources, optimization)?;
    // Without ROCKSDB_STATIC only the linker reads the library. It still takes the static one.
    let [folder, _] = library.environment();
    write_local_config(&workspace_root().join(".cargo/local.toml"), &[folder])?;
    thread::scope(|scope| {
        let compiler = scope.spawn(|| library.build());
        work().and(compiler.join().expect("a failure is an error"))
    })
}

/// Builds the release binary, and returns its path.
pub(crate) fn build_cli() -> Result<PathBuf> {
    setup()?;
    step("Building the release binary");
    shell::run(&mut cargo(&["build", "--release", "--package", "bluestore-cli"]))?;
    Ok(target_dir().join("release/bluestore"))
}

/// Builds a binary for trying things out, in the least time, and returns its path.
pub(crate) fn build_quick_cli(features: &[&str]) -> Result<PathBuf> {
    let build = |target: &str| {
        shell::run(cargo(&["build", "--profile=quick", "-pbluestore-cli", target]).args(features))
    };
    step("Building the command");
    setup_during(Optimization::Quick, || build("--lib"))?;
    build("--bin=bluestore").map(|()| target_dir().join("quick/bluestore"))
}

/// The binary that the user has named, or else the one that `build` makes.
pub(crate) fn chosen_cli(
    named: Option<PathBuf>,
    build: fn() -> Result<PathBuf>,
) -> Result<PathBuf> {
    let found =
        |path: PathBuf| path.canonicalize().with_context(|| format!("no {}", path.display()));
    named.map_or_else(build, found)
}

/// Installs those of `packages` that are missing: directly as root, otherwise after asking.
pub(crate) fn install(packages: &[&str]) -> Result<()> {
    let mut missing = Vec::new();
    for package in packages {
        let query = Command::new("dpkg-query").args(["-W", "-f=${Status}", package]).output();
        match query {
            Ok(answer) if answer.stdout.ends_with(b" ok installed") => {}
            Ok(_) => missing.push(*package),
            Err(_) => {
                let names = packages.join(", ");
                eprintln!("note: this is not Debian; make sure you have its equivalent of {names}");
                return Ok(());
            }
        }
    }
    if missing.is_empty() {
        return Ok(());
    }

    let names = missing.join(" ");
    let install = format!("apt-get install -y -qq --no-install-recommends {names}");
    if nix::unistd::geteuid().is_root() {
        step(&format!("Installing {names}"));
        return sh(&format!("apt-get update -qq && DEBIAN_FRONTEND=noninteractive {install}"));
    }
    let script = format!("sudo apt-get update -qq && sudo {install}");
    eprintln!("Missing: {names}. This installs it:\n\n    {script}\n");
    if !agrees("Run it now?")? {
        bail!("{names} must be installed first");
    }
    sh(&script)
}

/// Standard output is left to the task's own report.
fn sh(script: &str) -> Result<()> {
    shell::run(Command::new("sh").args(["-c", script]).stdout(stderr()))
}

fn agrees(question: &str) -> Result<bool> {
    if !stdin().is_terminal() {
        return Ok(false);
    }
    eprint!("{question} [y/N] ");
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim(), "y" | "Y" | "yes"))
}
