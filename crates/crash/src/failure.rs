use std::fmt;
use std::time::Duration;

use bluestore::{Depth, Report, Store};

/// A promise that the store broke.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Violation {
    /// A call failed, and nothing that was done to the store explains it.
    #[error("unexpected error: {0}")]
    Error(#[from] bluestore::Error),
    /// A call's answer is not the model's. The text says how.
    #[error("wrong answer: {0}")]
    WrongAnswer(String),
    /// A recovered collection is as no allowed prefix of its transactions left it.
    #[error(
        "collection {collection} is in none of its allowed states, oldest first: {differences:?}"
    )]
    #[non_exhaustive]
    NotAPrefix {
        /// Its name.
        collection: String,
        /// How it differs from each.
        differences: Vec<String>,
    },
    /// A deep fsck found something.
    #[error("fsck: {}", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "))]
    Fsck(Vec<bluestore::Finding>),
    /// A call did not return in this time.
    #[error("no progress for {0:?}")]
    Hang(Duration),
    /// A call panicked. The panic hook has said where.
    #[error("a call panicked")]
    Panic,
}

/// A violation, and how it came about.
#[derive(Clone)]
#[non_exhaustive]
pub struct Failure {
    /// The seed that replays it.
    pub seed: u64,
    /// What went wrong.
    pub violation: Violation,
    /// Every mount, step and cut since mkfs, a line each.
    pub log: Vec<String>,
    /// The power cuts up to it.
    pub cuts: u64,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.log.iter().try_for_each(|line| writeln!(f, "{line}"))?;
        write!(f, "seed {} failed: {}", self.seed, self.violation)
    }
}

// `unwrap`, and `?` in a test, print this one, and the log must stay readable.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Failure {}

/// Fails unless the store's answer to `what` is the model's.
pub(crate) fn agree<T: PartialEq + fmt::Debug>(
    what: &str,
    found: T,
    expected: T,
) -> Result<(), Violation> {
    if found == expected {
        return Ok(());
    }
    let (found, expected) = (format!("{found:?}"), format!("{expected:?}"));
    Err(Violation::WrongAnswer(format!("{what} is {found:.300}, not {expected:.300}")))
}

/// The report of a deep fsck, which must find nothing.
pub(crate) fn clean_fsck(store: &mut Store) -> Result<Report, Violation> {
    let report = store.fsck(Depth::Deep)?;
    if report.is_clean() { Ok(report) } else { Err(Violation::Fsck(report.findings)) }
}
