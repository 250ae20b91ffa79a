//! What can go wrong.

mod classes;
mod details;
mod kind;
mod wire;

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use serde::{Deserialize, Serialize};

pub use self::details::{DbDeviceProblem, Expiry, Mismatch, Record, RemoteCause};
pub use self::kind::ErrorKind;
use crate::escaped::Escaped;
use crate::limits::Limit;

/// The result of this crate's calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, and in which operation on which object.
///
/// It has serde's traits, for programs of one version to send to each other. A kind that holds an
/// error of a lower layer arrives as [`Remote`](ErrorKind::Remote).
#[derive(Clone, Debug)]
pub struct Error(Box<Inner>);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Inner {
    kind: ErrorKind,
    /// What is shown instead of the kind and the rest.
    message: Option<String>,
    operation: Option<Cow<'static, str>>,
    collection: Option<String>,
    object: Option<Vec<u8>>,
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.0.kind
    }

    /// The operation that failed, named as its method is.
    pub fn operation(&self) -> Option<&str> {
        self.0.operation.as_deref()
    }

    /// The collection that it failed on.
    pub fn collection(&self) -> Option<&str> {
        self.0.collection.as_deref()
    }

    /// The object that it failed on.
    pub fn object(&self) -> Option<&[u8]> {
        self.0.object.as_deref()
    }

    /// Has it shown as `message`, for an error that another process has put into words.
    #[must_use]
    pub fn with_message(mut self, message: impl ToString) -> Self {
        self.0.message = Some(message.to_string());
        self
    }

    // The first to say where an error happened is closest to it, and keeps the word.

    pub(crate) fn during(mut self, operation: &'static str) -> Self {
        self.0.operation.get_or_insert(operation.into());
        self
    }

    pub(crate) fn in_collection(mut self, name: &str) -> Self {
        self.0.collection.get_or_insert_with(|| name.to_owned());
        self
    }

    pub(crate) fn on_object(mut self, name: &[u8]) -> Self {
        if name.len() as u64 <= Limit::ObjectName.bytes() {
            self.0.object.get_or_insert_with(|| name.to_owned());
        }
        self
    }

    pub(crate) fn io(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |error| ErrorKind::Io { path: path.into(), cause: Arc::new(error) }.into()
    }

    pub(crate) fn bad_db_device(path: &Path, problem: DbDeviceProblem) -> Self {
        ErrorKind::BadDbDevice { path: path.to_owned(), problem }.into()
    }

    pub(crate) fn bad_value(what: &str, value: impl ToString, expected: impl ToString) -> Self {
        let (value, expected) = (value.to_string(), expected.to_string());
        ErrorKind::BadValue { what: what.to_owned(), value, expected }.into()
    }
}

impl<T: Into<ErrorKind>> From<T> for Error {
    fn from(kind: T) -> Self {
        let (message, operation, collection, object) = Default::default();
        Self(Box::new(Inner { kind: kind.into(), message, operation, collection, object }))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(message) = &self.0.message {
            return f.write_str(message);
        }
        if let Some(operation) = self.operation() {
            write!(f, "{operation}{}", if self.collection().is_some() { " " } else { ": " })?;
        }
        if let Some(collection) = self.collection() {
            write!(f, "{}", Escaped::new(collection.as_bytes()))?;
            if let Some(object) = self.object() {
                write!(f, "/{}", Escaped::new(object))?;
            }
            f.write_str(": ")?;
        }
        self.kind().fmt(f)
    }
}

impl std::error::Error for Error {}

impl Limit {
    /// Fails as the store does if `actual` bytes are too many.
    pub fn check(self, actual: u64) -> Result<()> {
        if actual > self.bytes() {
            return Err(ErrorKind::TooLarge { limit: self, actual }.into());
        }
        Ok(())
    }

    /// Checks the length of `bytes`, and returns it.
    pub(crate) fn measure(self, bytes: &[u8]) -> Result<u64> {
        self.check(bytes.len() as u64).map(|()| bytes.len() as u64)
    }
}
