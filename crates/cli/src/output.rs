//! Reports on standard output, and messages on standard error.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bluestore::Escaped;
use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;
use tracing_subscriber::filter::LevelFilter;

const WRITING: &str = "cannot write to standard output";

/// Prints a message. Unlike `eprintln!`, it does not panic when nobody listens.
pub(crate) fn say(message: impl Display) {
    drop(writeln!(io::stderr(), "{message}"));
}

pub(crate) fn show_library_warnings() {
    let format = tracing_subscriber::fmt().without_time().with_target(false);
    format
        .with_max_level(LevelFilter::WARN)
        .log_internal_errors(false)
        .with_writer(io::stderr)
        .init();
}

/// Standard output without Rust's buffer, which would search binary data for newlines.
pub(crate) fn raw_stdout() -> Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned().context(WRITING)?.into())
}

pub(crate) fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut out = BufWriter::new(raw_stdout()?);
    write(&mut out).and_then(|()| out.flush()).context(WRITING)
}

pub(crate) fn write_json(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, value)?;
    writeln!(out)
}

/// A path on one line, whatever its bytes.
pub(crate) fn shown(path: &Path) -> Escaped<'_> {
    Escaped::new(path.as_os_str().as_bytes())
}

/// A size for both people and exact comparison.
pub(crate) fn bytes(count: u64) -> String {
    match count {
        ..1024 => HumanBytes(count).to_string(),
        _ => format!("{} ({count} bytes)", HumanBytes(count)),
    }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

/// Any bytes in JSON: a string if they are UTF-8, and otherwise `{"hex": "..."}`.
#[derive(Serialize, serde::Deserialize)]
#[serde(untagged)]
pub(crate) enum JsonBytes {
    Text(String),
    Binary {
        #[serde(with = "hex")]
        hex: Vec<u8>,
    },
}

impl JsonBytes {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        str::from_utf8(bytes)
            .map_or_else(|_| Self::Binary { hex: bytes.to_vec() }, |text| Self::Text(text.into()))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Binary { hex } => hex,
        }
    }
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
        print(|out| match self.json {
            true => write_json(out, value),
            false => {
                fields.iter().try_for_each(|(name, text)| writeln!(out, "{name:width$}  {text}"))
            }
        })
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
        Ok(Self { out: BufWriter::new(raw_stdout()?), json, null: false, empty: true })
    }

    pub(crate) fn name(&mut self, name: &[u8]) -> Result<()> {
        if !self.null {
            return self.row(Escaped::new(name), &JsonBytes::new(name));
        }
        // Its two halves could be taken for the names of other objects.
        ensure!(!name.contains(&0), "the name {} has a NUL in it: use --json", Escaped::new(name));
        self.out.write_all(&[name, b"\0"].concat()).context(WRITING)
    }

    pub(crate) fn row(&mut self, text: impl Display, value: &impl Serialize) -> Result<()> {
        let before = if std::mem::take(&mut self.empty) { '[' } else { ',' };
        match self.json {
            true => write!(self.out, "{before}\n  {}", serde_json::to_string(value)?),
            false => writeln!(self.out, "{text}"),
        }
        .context(WRITING)
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        let end = match (self.json, self.empty) {
            (false, _) => "",
            (true, true) => "[]\n",
            (true, false) => "\n]\n",
        };
        self.out.write_all(end.as_bytes()).and_then(|()| self.out.flush()).context(WRITING)
    }
}
