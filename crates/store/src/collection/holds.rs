//! The objects that a long transaction has to itself.

use bytes::Bytes;
use foldhash::HashSet;

#[derive(Default)]
pub(crate) struct Holds {
    names: HashSet<Bytes>,
    against_readers: bool,
}

impl Holds {
    pub(super) fn of(names: impl Iterator<Item = Bytes>) -> Self {
        Self { names: names.collect(), against_readers: false }
    }

    pub(super) fn keep_readers_out(&mut self) {
        self.against_readers = true;
    }

    pub(crate) fn has_any<'a>(&self, mut names: impl Iterator<Item = &'a Bytes>) -> bool {
        !self.names.is_empty() && names.any(|name| self.names.contains(name))
    }

    pub(crate) fn is_unreadable(&self, name: &[u8]) -> bool {
        self.against_readers && self.names.contains(name)
    }
}
