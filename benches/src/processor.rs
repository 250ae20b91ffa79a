//! A process's use of the processor.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

/// The unit that the kernel counts in.
pub const TICK: Duration = Duration::from_millis(10);

/// Of all its threads, since the start.
pub fn time_used(process: u32) -> Result<Duration> {
    // Fields 14 and 15 of proc_pid_stat(5). The second field ends at the last parenthesis.
    let stat = fs::read_to_string(format!("/proc/{process}/stat"))?;
    let (_, fields) = stat.rsplit_once(')').context("unexpected text in /proc")?;
    fields.split_whitespace().skip(11).take(2).map(|ticks| Ok(TICK * ticks.parse()?)).sum()
}
