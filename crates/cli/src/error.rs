//! Errors whose type decides the exit status, or adds to the message.

use std::{fmt, io};

/// A mistake in the arguments that shows only after they are parsed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

/// A cluster's address was given to a command that looks into one store.
#[derive(Debug, thiserror::Error)]
#[error("this works on one store, not on a cluster")]
pub(crate) struct NeedsOneStore;

/// The reader of standard output has all that it wants, as in `ls | head`. That ends the command,
/// and is no failure. A broken pipe anywhere else is one.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub(crate) struct ClosedStdout;

impl ClosedStdout {
    /// For an `error` from writing to standard output something of which a part is of use.
    pub(crate) fn if_broken_pipe(error: anyhow::Error) -> anyhow::Error {
        if is_broken_pipe(&error) { Self.into() } else { error }
    }
}

pub(crate) fn is_broken_pipe(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

/// An error, with advice that only the place where it arose can give.
#[derive(Debug, thiserror::Error)]
#[error("{error:#}; {hint}")]
pub(crate) struct Hinted {
    error: anyhow::Error,
    hint: String,
}

impl Hinted {
    pub(crate) fn wrap(error: anyhow::Error, hint: impl fmt::Display) -> anyhow::Error {
        Self { error, hint: hint.to_string() }.into()
    }

    /// The error itself, and its hint if it has one.
    pub(crate) fn split(error: &anyhow::Error) -> (&anyhow::Error, Option<&str>) {
        error.downcast_ref().map_or((error, None), |Self { error, hint }| (error, Some(hint)))
    }
}

/// The objects that were gathered for one transaction, which then failed.
#[derive(Debug, thiserror::Error)]
#[error("cannot store the last {0}")]
pub(crate) struct LostBatch(pub(crate) String);

/// Whether the store failed or refused, here or in its server, as opposed to one of the user's files.
pub(crate) fn is_from_store(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| cause.is::<bluestore::Error>())
}

/// Lays the store's error bare, if the archive's has one, so that it gets its hints.
pub(crate) fn from_archive(error: bluestore_archive::Error) -> anyhow::Error {
    match error {
        bluestore_archive::Error::Store(cause) => cause.into(),
        error => error.into(),
    }
}
