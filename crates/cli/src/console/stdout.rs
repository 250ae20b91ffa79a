//! Writing to standard output. Text and JSON are escaped; data goes out as it is.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use serde::Serialize;

use super::escape;
use crate::error::ClosedStdout;

const WRITING: &str = "cannot write to standard output";

/// Standard output without Rust's buffer, which would search binary data for newlines.
pub(crate) fn raw() -> Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned().context(WRITING)?.into())
}

pub(crate) fn print_text(write: impl FnOnce(&mut dyn fmt::Write) -> fmt::Result) -> Result<()> {
    let mut text = String::new();
    write(&mut text)?;
    print_data(escape::report(&text).as_bytes())
}

pub(crate) fn print_json(value: &impl Serialize) -> Result<()> {
    print_data((escape::json(&serde_json::to_string_pretty(value)?) + "\n").as_bytes())
}

pub(crate) fn print_data(data: &[u8]) -> Result<()> {
    raw()?.write_all(data).map_err(write_failed)
}

pub(super) fn write_failed(error: io::Error) -> anyhow::Error {
    ClosedStdout::if_broken_pipe(anyhow::Error::new(error).context(WRITING))
}
