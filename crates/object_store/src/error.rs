//! The store's errors as `object_store` has them.

use bluestore::{Condition, ErrorKind};
use object_store::Error;

pub(crate) fn generic(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Generic { store: "bluestore", source: source.into() }
}

pub(crate) fn convert(error: bluestore::Error) -> Error {
    let path = String::from_utf8_lossy(error.object().unwrap_or_default()).into_owned();
    let source = error.clone().into();
    match error.kind() {
        ErrorKind::NoSuchObject | ErrorKind::ConditionFailed(Condition::Exists) => {
            Error::NotFound { path, source }
        }
        ErrorKind::ObjectExists | ErrorKind::ConditionFailed(Condition::Absent) => {
            Error::AlreadyExists { path, source }
        }
        ErrorKind::ConditionFailed(_) => Error::Precondition { path, source },
        ErrorKind::ReadOnly => Error::PermissionDenied { path, source },
        _ => generic(source),
    }
}
