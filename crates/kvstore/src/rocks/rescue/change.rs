//! What tables and logs are both made of.

use std::ops::Range;

/// One change to the database. Keys are stored keys.
pub(super) struct Change {
    /// Later changes have higher numbers. A compaction sets it to 0 where nothing older is left.
    pub(super) sequence: u64,
    pub(super) key: Vec<u8>,
    pub(super) action: Action,
    /// The value, the operand, or the end of the range.
    pub(super) value: Vec<u8>,
}

impl Change {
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
