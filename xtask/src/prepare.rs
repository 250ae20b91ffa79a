//! What must be installed or built before a task can run.

use std::path::PathBuf;

use anyhow::{Context, Result};
use bluestore_setup::{Optimization, Sources};

use crate::packages;
use crate::shell::{self, cargo, step, target_dir, workspace_root};

/// Installs the compilers that RocksDB needs, and compiles it unless that has been done.
pub(crate) fn setup() -> Result<()> {
    packages::ensure(&["g++", "libclang-dev"])?;
    let optimization = match std::env::var_os("BLUESTORE_QUICK_ROCKSDB") {
        Some(_) => Optimization::Quick,
        None => Optimization::Full,
    };
    let (sources, _) = Sources::of_project(workspace_root())?;
    let library = bluestore_setup::library(&sources, optimization)?;
    bluestore_setup::write_local_config(&workspace_root().join(".cargo/local.toml"), &library)
}

/// Builds the release binary, and returns its path.
pub(crate) fn build_cli() -> Result<PathBuf> {
    setup()?;
    step("Building the release binary");
    shell::run(&mut cargo(&["build", "--release", "--package", "bluestore-cli"]))?;
    Ok(target_dir().join("release/bluestore"))
}

/// The binary that the user has named, or else the release binary.
pub(crate) fn chosen_cli(named: Option<PathBuf>) -> Result<PathBuf> {
    let found =
        |path: PathBuf| path.canonicalize().with_context(|| format!("no {}", path.display()));
    named.map_or_else(build_cli, found)
}
