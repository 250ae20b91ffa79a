//! Writing to standard output. Text and JSON are escaped; data goes out as it is.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;

use anyhow::{Context, Result};
use serde::Serialize;

use super::escape;
use crate::error::ClosedStdout;

const WRITING: &str = "cannot write to standard output";

/// Standard output without Rust's buffer, which would search binary data for newlines.
pub(crate) fn raw() -> Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned().context(WRITING)?.into())
}

pub(crate) fn is_pipe() -> bool {
    raw().is_ok_and(|out| {
        out.metadata().is_ok_and(|it| it.file_type().is_fifo() || it.file_type().is_socket())
    })
}

/// Lets the reader see the end, although this process goes on.
pub(crate) fn close() -> Result<()> {
    let nothing = File::options().write(true).open("/dev/null")?;
    Ok(nix::unistd::dup2_stdout(nothing)?)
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
