//! `put -r` and `get -r`: a folder tree as objects named by their paths.

mod get;
mod put;
mod target;

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;

pub(crate) use self::get::get;
pub(crate) use self::put::put;
use crate::failure::Usage;
use crate::output::{counted, say};
use crate::{args, failure, progress};

pub(crate) fn folder(file: &Option<PathBuf>) -> Result<&Path> {
    let usage = "-r needs a folder: for a stream of many objects, see `export` and `import`";
    args::named_file(file).context(Usage(usage.into()))
}

/// One bad file does not stop the rest from being copied, but the command fails in the end.
struct Tally {
    progress: ProgressBar,
    copied: u64,
    failed: u64,
}

impl Tally {
    fn new(doing: &'static str) -> Self {
        Self { progress: progress::bytes(doing, None), copied: 0, failed: 0 }
    }

    fn warn(&self, message: impl Display) {
        self.progress.suspend(|| say(format_args!("warning: {message}")));
    }

    fn fail(&mut self, error: &anyhow::Error) {
        self.failed += 1;
        self.progress.suspend(|| say(format_args!("error: {}", failure::describe(error))));
    }

    fn finish(self) -> Result<()> {
        let copied = counted(self.copied, "file");
        ensure!(self.failed == 0, "copied {copied}, but not the {} named above", self.failed);
        Ok(())
    }
}
