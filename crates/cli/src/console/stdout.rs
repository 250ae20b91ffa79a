//! Standard output: data as it is, and reports and lists as escaped text or as JSON.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use bluestore::Escaped;
use bluestore_archive::JsonBytes;
use serde::Serialize;

use super::text::{escape_json, escape_report};
use crate::error::ClosedStdout;

const WRITING: &str = "cannot write to standard output";

/// Standard output without Rust's buffer, which would search binary data for newlines.
pub(crate) fn raw() -> Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned().context(WRITING)?.into())
}

pub(crate) fn print_text(write: impl FnOnce(&mut dyn fmt::Write) -> fmt::Result) -> Result<()> {
    let mut text = String::new();
    write(&mut text)?;
    print_data(escape_report(&text).as_bytes())
}

pub(crate) fn print_json(value: &impl Serialize) -> Result<()> {
    print_data((escape_json(&serde_json::to_string_pretty(value)?) + "\n").as_bytes())
}

pub(crate) fn print_data(data: &[u8]) -> Result<()> {
    raw()?.write_all(data).map_err(write_failed)
}

pub(super) fn write_failed(error: io::Error) -> anyhow::Error {
    ClosedStdout::if_broken_pipe(anyhow::Error::new(error).context(WRITING))
}

#[derive(clap::Args)]
pub(crate) struct ReportArgs {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

impl ReportArgs {
    /// Prints `value` as JSON, or else `fields` as a table.
    pub(crate) fn print(&self, value: &impl Serialize, fields: &[(&str, String)]) -> Result<()> {
        let width = fields.iter().map(|(name, _)| name.len()).max().unwrap_or_default();
        self.print_with(value, |out| {
            fields.iter().try_for_each(|(name, text)| writeln!(out, "{name:width$}  {text}"))
        })
    }

    /// Prints `value` as JSON, or else the text that `write` gives.
    pub(crate) fn print_with(
        &self,
        value: &impl Serialize,
        write: impl FnOnce(&mut dyn fmt::Write) -> fmt::Result,
    ) -> Result<()> {
        if self.json { print_json(value) } else { print_text(write) }
    }
}

#[derive(clap::Args)]
pub(crate) struct ListArgs {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,

    /// Print names as they are, each followed by a NUL, for `xargs -0`
    #[arg(short = '0', long, conflicts_with = "json")]
    null: bool,
}

impl ListArgs {
    pub(crate) fn start(&self) -> Result<Listing> {
        Ok(Listing { null: self.null, ..Listing::start(self.json)? })
    }
}

/// A list of any length, printed as it is read: lines, or a JSON array.
pub(crate) struct Listing {
    out: BufWriter<File>,
    json: bool,
    null: bool,
    empty: bool,
}

impl Listing {
    pub(crate) fn start(json: bool) -> Result<Self> {
        Ok(Self { out: BufWriter::new(raw()?), json, null: false, empty: true })
    }

    pub(crate) fn name(&mut self, name: &[u8]) -> Result<()> {
        if !self.null {
            return self.row(Escaped::new(name), &JsonBytes::new(name));
        }
        // Its two halves could be taken for the names of other objects.
        ensure!(!name.contains(&0), "the name {} has a NUL in it: use --json", Escaped::new(name));
        self.out.write_all(&[name, b"\0"].concat()).map_err(write_failed)
    }

    pub(crate) fn row(&mut self, text: impl Display, value: &impl Serialize) -> Result<()> {
        let before = if std::mem::take(&mut self.empty) { '[' } else { ',' };
        match self.json {
            true => {
                write!(self.out, "{before}\n  {}", escape_json(&serde_json::to_string(value)?))
            }
            false => writeln!(self.out, "{}", escape_report(&text.to_string())),
        }
        .map_err(write_failed)
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        let end = match (self.json, self.empty) {
            (false, _) => "",
            (true, true) => "[]\n",
            (true, false) => "\n]\n",
        };
        self.out.write_all(end.as_bytes()).and_then(|()| self.out.flush()).map_err(write_failed)
    }
}
