//! The lab, as a command and as a library.

mod allocators;
mod command;
mod experiments;
mod stores;

use std::path::Path;

use bluestore_lab::{Experiment, Lab, Results};
use tempfile::TempDir;

/// Runs the experiment in `text`. An error comes with all its causes.
fn run(lab: &Lab, text: &str) -> Result<(Results, TempDir), String> {
    let folder = TempDir::new().unwrap();
    let results = text.parse().and_then(|it: Experiment| lab.run(&it, &folder));
    results.map(|results| (results, folder)).map_err(|error| format!("{error:#}"))
}

fn mean(results: &Results, values: &[&str], figure: &str) -> f64 {
    results.estimate(values, figure).unwrap_or_else(|| panic!("no {figure} for {values:?}")).mean
}

fn read(folder: impl AsRef<Path>, name: &str) -> String {
    std::fs::read_to_string(folder.as_ref().join(name)).unwrap()
}
