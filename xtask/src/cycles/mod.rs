//! `cargo xtask cycles`: no module of a crate may depend on itself by way of others.
//!
//! A module depends on the one that defines an item which it imports or names. Re-exports are
//! followed to the definition, and are no dependency themselves. Tests and doc links do not count.
//! The source is read without types, so a method call alone is never seen as a dependency.

mod graph;
mod resolve;
mod scope;
mod source;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{self, cargo, workspace_root};

/// Checks every library, binary, benchmark and example of the workspace, and prints each cycle.
pub(crate) fn run() -> Result<()> {
    let metadata = shell::output(&mut cargo(&["metadata", "--no-deps", "--format-version=1"]))?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let packages = metadata["packages"].as_array().into_iter().flatten();
    let targets = packages.filter_map(|package| package["targets"].as_array()).flatten();
    let (mut crates, mut found) = (0, 0);
    for target in targets.filter(|target| target["kind"][0] != "test") {
        let src_path = Path::new(target["src_path"].as_str().context("a target has no source")?);
        let root = src_path.strip_prefix(workspace_root()).unwrap_or(src_path);
        let modules = source::read_crate(workspace_root(), root)?;
        for cycle in graph::cycles(&resolve::dependencies(&modules)) {
            println!("{}: {cycle}", root.display());
            found += 1;
        }
        crates += 1;
    }
    ensure!(found == 0, "module cycles found: {found}");
    eprintln!("No module cycle in {crates} crates");
    Ok(())
}
