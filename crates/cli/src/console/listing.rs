//! A list of any length: lines, NUL-ended names, or JSON.

use std::fmt::Display;
use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::{Result, ensure};
use bluestore::Escaped;
use serde::Serialize;

use super::{escape, stdout};
use bluestore_archive::JsonBytes;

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
        Ok(Self { out: BufWriter::new(stdout::raw()?), json, null: false, empty: true })
    }

    pub(crate) fn name(&mut self, name: &[u8]) -> Result<()> {
        if !self.null {
            return self.row(Escaped::new(name), &JsonBytes::new(name));
        }
        // Its two halves could be taken for the names of other objects.
        ensure!(!name.contains(&0), "the name {} has a NUL in it: use --json", Escaped::new(name));
        self.out.write_all(&[name, b"\0"].concat()).map_err(stdout::write_failed)
    }

    pub(crate) fn row(&mut self, text: impl Display, value: &impl Serialize) -> Result<()> {
        let before = if std::mem::take(&mut self.empty) { '[' } else { ',' };
        match self.json {
            true => {
                write!(self.out, "{before}\n  {}", escape::json(&serde_json::to_string(value)?))
            }
            false => writeln!(self.out, "{}", escape::report(&text.to_string())),
        }
        .map_err(stdout::write_failed)
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        let end = match (self.json, self.empty) {
            (false, _) => "",
            (true, true) => "[]\n",
            (true, false) => "\n]\n",
        };
        self.out
            .write_all(end.as_bytes())
            .and_then(|()| self.out.flush())
            .map_err(stdout::write_failed)
    }
}
