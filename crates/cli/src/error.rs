//! Errors whose type decides the exit status or adds a hint, and the wording of any error.

use std::{fmt, io};

use bluestore::{Error, ErrorKind, Escaped};

/// A mistake in the arguments that shows only after they are parsed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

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

/// The store's own error behind `error`, if the store failed or refused, here or in its server.
pub(crate) fn store_error(error: &anyhow::Error) -> Option<&Error> {
    error.chain().find_map(as_store_error)
}

fn as_store_error<'e>(cause: &'e (dyn std::error::Error + 'static)) -> Option<&'e Error> {
    match cause.downcast_ref() {
        // It is transparent, so the chain of causes leaves out what it holds.
        Some(bluestore_archive::Error::Store(error)) => Some(error),
        _ => match cause.downcast_ref::<Box<bluestore_archive::Error>>() {
            Some(boxed) => as_store_error(&**boxed),
            None => cause.downcast_ref(),
        },
    }
}

pub(crate) fn is_bad_usage(error: &anyhow::Error) -> bool {
    use ErrorKind::{BadCollectionName, BadValue, SameCollection, Unsupported};
    let kind = store_error(error).map(Error::kind);
    error.is::<Usage>()
        || matches!(
            kind,
            Some(BadValue { .. } | BadCollectionName | SameCollection | Unsupported(_))
        )
}

/// The error and its causes on one line.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    let describe =
        |cause| as_store_error(cause).map_or_else(|| cause.to_string(), without_operation);
    error.chain().map(describe).collect::<Vec<_>>().join(": ")
}

/// The library names its own method, which is not what the user typed.
fn without_operation(error: &Error) -> String {
    let kind = error.kind();
    let object = error.object().filter(|_| !matches!(kind, ErrorKind::NoSuchCollection));
    match (error.collection().map(|name| Escaped::new(name.as_bytes())), object) {
        (Some(collection), Some(name)) => format!("{collection}/{}: {kind}", Escaped::new(name)),
        (Some(collection), None) => format!("{collection}: {kind}"),
        (None, _) if error.operation().is_none() => error.to_string(),
        (None, _) => kind.to_string(),
    }
}
