//! What can go wrong.

/// The result of a call to this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a workload could not be made, read or run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file could not be read.
    #[error("cannot read the trace")]
    Read(#[from] std::io::Error),
    /// The file is in none of the formats, or could be in several.
    #[error("{0}")]
    NotATrace(String),
    /// A line of a trace is not what its format says.
    #[error("line {number} of the trace: {why}")]
    BadLine {
        /// The first line is 1.
        number: u64,
        /// What is wrong with it.
        why: String,
    },
    /// A workload's parameter is out of range.
    #[error("{0}")]
    BadParameter(&'static str),
    /// The store refused an operation, or failed.
    #[error(transparent)]
    Store(#[from] bluestore::Error),
}

/// Fails with `otherwise` unless a parameter `is_good`.
pub(crate) fn require(is_good: bool, otherwise: &'static str) -> Result<()> {
    is_good.then_some(()).ok_or(Error::BadParameter(otherwise))
}
