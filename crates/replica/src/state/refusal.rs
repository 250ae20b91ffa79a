//! Tells a refusal, which every replica would give, from a failure of this one's store.

use bluestore::{Escaped, Limit};

use crate::error::{Error, ErrorKind};

/// A refusal is kept with its session, so this bounds their memory.
const LONGEST_NAME_SHOWN: usize = 256;

pub(crate) enum ApplyError {
    Refused(Error),
    Failed(bluestore::Error),
}

impl From<Error> for ApplyError {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<bluestore::Error> for ApplyError {
    fn from(error: bluestore::Error) -> Self {
        use bluestore::ErrorKind as Store;
        let kind = match error.kind() {
            Store::NoSuchObject => ErrorKind::NoSuchObject,
            Store::ObjectExists => ErrorKind::ObjectExists,
            Store::Frozen => ErrorKind::Frozen,
            Store::ConditionFailed(_) => ErrorKind::ConditionFailed,
            Store::PastSourceEnd { .. } => ErrorKind::Invalid,
            Store::TooLarge { limit, .. } if *limit != Limit::Transaction => ErrorKind::TooLarge,
            _ => return Self::Failed(error),
        };
        let cause = error.kind().to_string();
        Self::Refused(match error.object() {
            Some(object) => refusal(kind, object, &cause),
            None => kind.because(shortened(&cause)),
        })
    }
}

/// `subject` is a collection, or an object as it is stored.
pub(super) fn refusal(kind: ErrorKind, subject: impl AsRef<[u8]>, cause: &str) -> Error {
    let subject = Escaped::new(subject.as_ref()).to_string();
    kind.because(format_args!("{}: {}", shortened(&subject), shortened(cause)))
}

pub(super) fn no_such_collection(collection: &str) -> Error {
    refusal(ErrorKind::NoSuchCollection, collection, "no such collection")
}

fn shortened(text: &str) -> String {
    let end = text.floor_char_boundary(LONGEST_NAME_SHOWN);
    format!("{}{}", &text[..end], if end < text.len() { "..." } else { "" })
}
