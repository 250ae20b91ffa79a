//! Finds RocksDB's sources, which cargo fetches as a part of the crate `librocksdb-sys`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

const CRATE: &str = "librocksdb-sys";

/// The version that `cargo install --locked` takes.
const LOCKED_VERSION: &str = "0.19.0";

/// Features of that crate for which RocksDB must be compiled otherwise.
const UNSUPPORTED: [&str; 7] = ["bzip2", "io-uring", "jemalloc", "lz4", "snappy", "zlib", "zstd"];

/// One version of them, on this machine.
#[derive(Debug)]
pub struct Sources {
    pub(crate) version: String,
    pub(crate) dir: PathBuf,
}

impl Sources {
    /// Those that the project around `dir` uses, and the top folder of its workspace.
    pub fn of_project(dir: &Path) -> Result<(Self, PathBuf)> {
        let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
        let json = run(cargo.current_dir(dir).args(["metadata", "--format-version=1"]))?;
        let metadata: Value = serde_json::from_slice(&json)?;
        let package = find(&metadata["packages"], "name", &CRATE.into());
        let package =
            package.context("the project does not depend on bluestore yet: `cargo add` it")?;

        let node = find(&metadata["resolve"]["nodes"], "id", &package["id"]);
        let features = node.and_then(|node| node["features"].as_array()).into_iter().flatten();
        if let Some(feature) =
            features.filter_map(Value::as_str).find(|it| UNSUPPORTED.contains(it))
        {
            bail!(
                "the project turns on RocksDB's feature `{feature}`: let cargo build RocksDB itself"
            );
        }
        let text = |value: &Value| {
            value.as_str().map(String::from).context("cargo's metadata is incomplete")
        };
        let mut dir = PathBuf::from(text(&package["manifest_path"])?);
        dir.pop();
        Ok((
            Self { version: text(&package["version"])?, dir },
            text(&metadata["workspace_root"])?.into(),
        ))
    }

    /// Those that bluestore's own lock file names.
    pub fn of_the_lock_file() -> Result<Self> {
        let project = cache_dir()?.join(format!("fetch-{LOCKED_VERSION}"));
        let manifest = format!(
            "[workspace]\n[package]\nname = \"fetch\"\nedition = \"2024\"\n[lib]\npath = \"Cargo.toml\"\n\
             [dependencies]\n{CRATE} = {{ version = \"={LOCKED_VERSION}\", default-features = false }}\n"
        );
        let written = fs::create_dir_all(&project)
            .and_then(|()| fs::write(project.join("Cargo.toml"), manifest));
        written.with_context(|| format!("cannot write to {}", project.display()))?;
        Ok(Self::of_project(&project)?.0)
    }
}

fn find<'a>(list: &'a Value, field: &str, wanted: &Value) -> Option<&'a Value> {
    list.as_array()?.iter().find(|item| item[field] == *wanted)
}

/// Runs a command to its end, and returns what it printed.
pub(crate) fn run(command: &mut Command) -> Result<Vec<u8>> {
    let program = command.get_program().display().to_string();
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot start `{program}`: is it installed?"))?;
    ensure!(output.status.success(), "`{program}` failed ({})", output.status);
    Ok(output.stdout)
}

/// Where what is fetched and compiled is kept.
pub(crate) fn cache_dir() -> Result<PathBuf> {
    let configured = std::env::var_os("XDG_CACHE_HOME").filter(|dir| !dir.is_empty());
    let base = configured.map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let base = base.context("set HOME or XDG_CACHE_HOME: RocksDB is built there")?;
    Ok(std::path::absolute(base.join("bluestore"))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_locked_version_is_that_of_the_lock_file() {
        let lock_file = fs::read_to_string("../../Cargo.lock").unwrap();
        assert!(lock_file.contains(&format!("name = \"{CRATE}\"\nversion = \"{LOCKED_VERSION}+")));
    }
}
