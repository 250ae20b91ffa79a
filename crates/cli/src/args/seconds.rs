//! Lengths of time.

use std::time::Duration;

use anyhow::{Context, Result};

const MAX_SECONDS: f64 = 86_400.0;

pub(crate) fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text.strip_suffix(['s', 'S']).unwrap_or(text).parse().ok();
    let seconds = seconds.filter(|seconds| (0.001..=MAX_SECONDS).contains(seconds));
    let expected = || format!("expected seconds, from 0.001 to {MAX_SECONDS}");
    seconds.map(Duration::from_secs_f64).with_context(expected)
}
