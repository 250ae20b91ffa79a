//! What is read from tables and logs: their mutations, and the gaps where some may have been lost.

use std::ops::Range;

use crate::Prefix;

/// One change to the database. Keys are stored keys.
pub(super) struct Mutation {
    /// Later changes have higher numbers. A compaction sets it to 0 where nothing older is left.
    pub(super) sequence: u64,
    pub(super) key: Vec<u8>,
    pub(super) action: Action,
    /// The value, the operand, or the end of the range.
    pub(super) value: Vec<u8>,
}

impl Mutation {
    /// A compaction copies a range removal whole into each table that it overlaps. Beyond a table's
    /// own keys it does not count: newer rows there may since have been renumbered to 0.
    pub(super) fn confine_to(&mut self, keys: &Range<Vec<u8>>) {
        if self.action == Action::RemoveRange {
            self.key = (&self.key).max(&keys.start).clone();
            self.value = (&self.value).min(&keys.end).clone();
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Remove,
    Set,
    Merge,
    RemoveRange,
}

impl Action {
    /// By RocksDB's `ValueType`. The store writes no other.
    pub(super) fn from_type(byte: u8) -> Option<Self> {
        match byte {
            0x0 => Some(Self::Remove),
            0x1 => Some(Self::Set),
            0x2 => Some(Self::Merge),
            0xF => Some(Self::RemoveRange),
            _ => None,
        }
    }
}

/// A range of keys in which rows may be missing, may be old, or may have been removed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    /// Stored keys. Both belong to the gap, since one key's changes can span blocks.
    first: Vec<u8>,
    last: Option<Vec<u8>>,
}

impl Gap {
    pub(super) const EVERYTHING: Self = Self::new(Vec::new(), None);

    pub(super) const fn new(first: Vec<u8>, last: Option<Vec<u8>>) -> Self {
        Self { first, last }
    }

    /// Whether it has any key from `first` up to but not including `end`, or the end of the prefix.
    pub fn touches(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> bool {
        self.first < prefix.stored_end(end)
            && self.last.as_ref().is_none_or(|last| *last >= prefix.stored_key(first))
    }

    /// Its first and last key under a prefix that it [touches](Self::touches). `None` where it goes
    /// on beyond the prefix.
    pub fn bounds(&self, prefix: Prefix) -> [Option<&[u8]>; 2] {
        [Some(&self.first), self.last.as_ref()]
            .map(|stored| stored?.strip_prefix(&prefix.stored_key(&[])[..]))
    }
}
