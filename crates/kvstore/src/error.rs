//! What can go wrong.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::Prefix;

/// The result of a key-value call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a key-value call failed. It can be cloned, since one failed sync has many waiters.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The storage below failed. Any implementation can use this: see [`Error::other`].
    #[error("the key-value store failed: {0}")]
    Io(Arc<io::Error>),

    /// The store's own files are damaged.
    #[error("the key-value store is damaged: {detail}")]
    Damaged {
        /// What the implementation found.
        detail: String,
    },

    /// The store has lost changes since it was last closed, or that cannot be ruled out. No file
    /// was touched, so undoing the damage gives everything back. `RocksOptions::accept_rollback`
    /// opens the store as it is.
    #[error("the key-value store may have lost changes since it was last closed: {path} {cause}")]
    RolledBack {
        /// The file at fault, or the folder if it is no one file.
        path: PathBuf,
        /// What is wrong with it.
        cause: Rollback,
    },

    /// There is no store at the path.
    #[error("there is no key-value store at {path}")]
    Missing {
        /// The folder.
        path: PathBuf,
    },

    /// The store is already open, in this process or another.
    #[error("the key-value store at {path} is locked: it is already in use")]
    Locked {
        /// The folder.
        path: PathBuf,
    },

    /// The path holds something other than a store in a format known to this version.
    #[error("{path} is not a key-value store that this version can open")]
    Foreign {
        /// The folder.
        path: PathBuf,
    },

    /// A new store needs a folder that is missing or empty.
    #[error("cannot create a key-value store at {path}: the folder is not empty")]
    NotEmpty {
        /// The folder.
        path: PathBuf,
    },

    /// The store was created with other merge operators, so its merges would be misread.
    #[error("the key-value store at {path} has the merge operators {stored:?}, not {given:?}")]
    RouterMismatch {
        /// The folder.
        path: PathBuf,
        /// The name of the router that the store was created with.
        stored: String,
        /// The name of the router that it was to be opened with.
        given: String,
    },

    /// The store was opened only for reading.
    #[error("the key-value store at {path} is open only for reading")]
    ReadOnly {
        /// The folder.
        path: PathBuf,
    },

    /// A batch merges under a prefix that has no operator.
    #[error("prefix {prefix} has no merge operator")]
    NoOperator {
        /// The prefix.
        prefix: Prefix,
    },

    /// An operand does not suit its operator, or the value it was merged into.
    #[error(
        "a merge into key \"{}\" under prefix {prefix} has an operand of the wrong length or form",
        key.escape_ascii()
    )]
    BadMerge {
        /// The prefix.
        prefix: Prefix,
        /// The key.
        key: Vec<u8>,
    },

    /// Bytes that should be a batch are not.
    #[error("the batch has a malformed operation at byte {offset}")]
    BadBatch {
        /// Where the operation starts.
        offset: usize,
    },

    /// A key or value is longer than the implementation can hold.
    #[error("a key or value of {len} bytes is over the limit of {limit}")]
    TooLarge {
        /// Its length in bytes.
        len: usize,
        /// The most that is allowed.
        limit: usize,
    },

    /// An option of a [`RocksTuning`](crate::RocksTuning) is not taken.
    #[error("the RocksDB option {name:?} is refused: {why}")]
    BadOption {
        /// The option.
        name: String,
        /// The reason.
        why: String,
    },

    /// NUL was given as a prefix.
    #[error("NUL is not a prefix")]
    NulPrefix,
}

/// How a store differs from what its last clean close recorded. See [`Error::RolledBack`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Rollback {
    /// The MANIFEST, which lists the store's tables, has other bytes or fewer.
    #[error("is damaged or cut short")]
    ManifestChanged,
    /// An earlier MANIFEST is in use.
    #[error("names an older MANIFEST")]
    OlderManifest,
    /// The store holds fewer changes.
    #[error("ends at change {found}, and had reached {expected}")]
    Behind {
        /// The sequence number of the last change at that close.
        expected: u64,
        /// The sequence number of the last change now.
        found: u64,
    },
    /// The record of that close is itself damaged. The rows may well be intact.
    #[error("is damaged, so the other files cannot be checked")]
    SealDamaged,
}

impl Error {
    /// Wraps an implementation's own error. An [`io::Error`] converts with `?` and keeps its kind.
    pub fn other(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        io::Error::other(error).into()
    }

    /// Whether the filesystem under the store is full, or a quota used up.
    pub fn is_no_space(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io(error) if matches!(error.kind(), StorageFull | QuotaExceeded))
    }

    pub(crate) fn bad_option(name: &str, why: impl ToString) -> Self {
        Self::BadOption { name: name.to_owned(), why: why.to_string() }
    }

    pub(crate) fn bad_merge(prefix: Prefix, key: &[u8]) -> Self {
        Self::BadMerge { prefix, key: key.to_vec() }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(Arc::new(error))
    }
}

impl TryFrom<u8> for Prefix {
    type Error = Error;

    fn try_from(letter: u8) -> Result<Self> {
        if letter == 0 { Err(Error::NulPrefix) } else { Ok(Self::new(letter)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nul_is_not_a_prefix() {
        assert!(matches!(Prefix::try_from(0), Err(Error::NulPrefix)));
        assert_eq!(Prefix::try_from(0xff).unwrap().to_string(), r"\xff");
    }
}
