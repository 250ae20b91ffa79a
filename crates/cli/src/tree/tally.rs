//! The count of files copied and failed, and the messages about them.

use std::fmt::Display;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

use crate::console::stderr::say;
use crate::console::text::counted;
use crate::console::{failure, progress};

/// One bad file does not stop the rest from being copied, but the command fails in the end.
pub(crate) struct Tally {
    progress: ProgressBar,
    copied: u64,
    failed: u64,
}

impl Tally {
    pub(crate) fn new(doing: &'static str) -> Self {
        Self { progress: progress::bytes(doing, None), copied: 0, failed: 0 }
    }

    pub(crate) fn progress(&self) -> &ProgressBar {
        &self.progress
    }

    pub(crate) fn succeed(&mut self) {
        self.copied += 1;
    }

    pub(crate) fn warn(&self, message: impl Display) {
        self.progress.suspend(|| say(format_args!("warning: {message}")));
    }

    pub(crate) fn fail(&mut self, error: &anyhow::Error) {
        self.failed += 1;
        self.progress.suspend(|| say(format_args!("error: {}", failure::describe(error))));
    }

    pub(crate) fn finish(self) -> Result<()> {
        let copied = counted(self.copied, "file");
        ensure!(self.failed == 0, "copied {copied}, but not the {} named above", self.failed);
        Ok(())
    }
}
