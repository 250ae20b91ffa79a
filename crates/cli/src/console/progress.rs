//! Progress on standard error, drawn only on a terminal and wiped when it is dropped.

use std::fmt::Display;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::stderr::say;
use super::text::counted;
use crate::error::describe;

/// Counts bytes, towards `total` if that is known.
pub(crate) fn bytes(doing: &'static str, total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{msg} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
        None => "{spinner} {msg} {bytes}, {bytes_per_sec}",
    };
    start(total.map_or_else(ProgressBar::no_length, ProgressBar::new), template, doing)
}

/// For work whose end cannot be foreseen.
pub(crate) fn spinner(doing: &'static str) -> ProgressBar {
    start(ProgressBar::no_length(), "{spinner} {msg}, {elapsed}", doing)
}

fn start(bar: ProgressBar, template: &str, doing: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    let bar = bar.with_style(style).with_message(doing).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}

/// Counts the files that are copied. One bad file does not stop the rest, but the command fails in
/// the end.
pub(crate) struct Tally {
    progress: ProgressBar,
    copied: u64,
    failed: u64,
}

impl Tally {
    pub(crate) fn new(doing: &'static str) -> Self {
        Self { progress: bytes(doing, None), copied: 0, failed: 0 }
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
        self.progress.suspend(|| say(format_args!("error: {}", describe(error))));
    }

    pub(crate) fn finish(self) -> Result<()> {
        let copied = counted(self.copied, "file");
        ensure!(self.failed == 0, "copied {copied}, but not the {} named above", self.failed);
        Ok(())
    }
}
