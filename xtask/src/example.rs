//! `cargo xtask example`: builds and runs the crate that stands outside the workspace.

use std::fs;

use anyhow::{Context, Result};

use crate::shell::{self, cargo, step, target_dir, workspace_root};

pub(crate) fn run() -> Result<()> {
    crate::prepare::setup()?;
    step("Building examples/own_parts, then running");
    let (root, target) = (workspace_root(), target_dir());
    let example = root.join("examples/own_parts");
    // With the workspace's versions and target folder, most dependencies are compiled already.
    fs::copy(root.join("Cargo.lock"), example.join("Cargo.lock"))
        .with_context(|| format!("cannot copy Cargo.lock to {}", example.display()))?;
    let mut run = cargo(&["run", "--manifest-path"]);
    run.arg(example.join("Cargo.toml")).arg("--target-dir").arg(&target);
    shell::run(run.arg("--").arg(target.join("lab/own-parts")))
}
