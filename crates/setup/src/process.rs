//! Running other programs, and where their results are kept.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Runs a command to its end, and returns what it printed.
pub(crate) fn run(command: &mut Command) -> Result<Vec<u8>> {
    let program = command.get_program().display().to_string();
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot start `{program}`: is it installed?"))?;
    ensure!(output.status.success(), "`{program}` failed ({})", output.status);
    Ok(output.stdout)
}

pub(crate) fn cache_dir() -> Result<PathBuf> {
    let configured = std::env::var_os("XDG_CACHE_HOME").filter(|dir| !dir.is_empty());
    let base = configured.map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let base = base.context("set HOME or XDG_CACHE_HOME: RocksDB is built there")?;
    Ok(std::path::absolute(base.join("bluestore"))?)
}
