//! The objects that a long transaction has to itself.

use bytes::Bytes;
use foldhash::HashSet;

#[derive(Default)]
pub(crate) struct Holds {
    names: HashSet<Bytes>,
    against: Against,
}

/// Who must wait. Each includes those before it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Against {
    #[default]
    Writers,
    /// Those who read the objects, or take a snapshot.
    Readers,
    /// Those who list the collection.
    Listers,
}

impl Holds {
    pub(super) fn of(names: impl Iterator<Item = Bytes>) -> Self {
        Self { names: names.collect(), against: Against::Writers }
    }

    pub(super) fn keep_out(&mut self, against: Against) {
        self.against = against;
    }

    pub(crate) fn has_any<'a>(&self, mut names: impl Iterator<Item = &'a Bytes>) -> bool {
        !self.names.is_empty() && names.any(|name| self.names.contains(name))
    }

    pub(crate) fn are_against(&self, whom: Against) -> bool {
        !self.names.is_empty() && self.against >= whom
    }

    pub(crate) fn is_unreadable(&self, name: &[u8]) -> bool {
        self.are_against(Against::Readers) && self.names.contains(name)
    }
}
