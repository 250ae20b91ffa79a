//! A process's resident size.

use std::fs;

use anyhow::{Context, Result};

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
