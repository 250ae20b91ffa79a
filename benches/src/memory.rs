//! A process's resident size.

use std::fs;

use anyhow::{Context, Result};

/// What a process may take besides `cache_size`.
pub const BESIDES_THE_BUDGET: u64 = 32 << 20;

/// The highest since the start, or since [`reset_peak`].
pub fn peak_bytes(process: u32) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(kib.context("the kernel reports no resident size")?.trim().parse::<u64>()? << 10)
}

/// For this process.
pub fn reset_peak() -> Result<()> {
    fs::write("/proc/self/clear_refs", "5").context("cannot reset the peak resident size")
}
