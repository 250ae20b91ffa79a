//! One run, and what comes of it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;

/// What a run measured, by name.
pub type Figures = BTreeMap<String, f64>;

/// A run whose settings have been read and checked.
pub type Trial = Box<dyn FnOnce(&Run) -> Result<Figures>>;

/// What sets a run apart, besides its settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Run {
    /// Counts from 1, as in `runs.csv`.
    pub number: usize,
    /// Decides every random choice.
    pub seed: u64,
    /// Where the results go.
    pub folder: PathBuf,
}

pub(crate) fn figures<'a>(named: impl IntoIterator<Item = (&'a str, f64)>) -> Figures {
    named.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}
