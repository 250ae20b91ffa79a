use anyhow::{Context, Result};

/// The length of a measurement, from a command line.
pub fn parse_seconds(text: &str) -> Result<f64> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=600.0).contains(seconds));
    seconds.context("expected a number from 0.1 to 600")
}
