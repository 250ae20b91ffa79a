//! Installing the Debian packages that a task needs.

use std::io::{IsTerminal, stderr, stdin};
use std::process::Command;

use anyhow::{Result, bail};

use crate::shell::{run, step};

/// Installs those of `packages` that are missing: directly as root, otherwise after asking.
pub(crate) fn ensure(packages: &[&str]) -> Result<()> {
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
    run(Command::new("sh").args(["-c", script]).stdout(stderr()))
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
