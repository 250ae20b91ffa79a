//! The steps in which a large object is cut or removed. [`long`](super::long) takes them.

use super::op::Name;
use crate::Error;
use crate::format::keys::Id;
use crate::format::records::Cut;

/// A small transaction of its own.
pub(crate) enum Step {
    /// Drops the first of these shards.
    Cut(Cut),
    /// Frees some of this row of garbage.
    Collect(Id),
}

impl Cut {
    pub(super) fn blame(&self, error: Error) -> Error {
        Name::listed(&self.name).blame("truncate", error)
    }
}
