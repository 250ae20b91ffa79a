//! What a repair would do about each finding.

use std::ops::Range;

use bytes::Bytes;

use super::report::{Finding, Problem};
use crate::format::keys::{Id, Key};
use crate::format::records::{CollectionRecord, Onode};
use crate::format::usage::Usage;

/// A row without a value is to be removed.
pub(super) type Rows = Vec<(Key, Option<Bytes>)>;

pub(super) enum Fix {
    SetRows(Rows),
    RemoveRows(Range<Key>),
    Free(Range<u64>),
    Allocate(Range<u64>),
    /// With the extents that are in use.
    RebuildFreelist(Vec<Range<u64>>),
    /// The store's statistics, and the rows of collections' and of accounts that are wrong.
    SetUsage(Usage, Rows),
    SetNeedsRepair(bool),
    SkipIds(Id),
    AddCollection(String, CollectionRecord),
    /// Gives the object a new id, and a copy of the rows under its old one. Done before all else.
    Renumber(Key, Onode),
    /// Changes what all else must be, so it takes an inventory of its own.
    Relocate,
    WriteLabels,
    /// Every repair ends with this.
    RefillAllocator,
}

impl Fix {
    pub(super) fn set_row(key: Key, value: Option<Bytes>) -> Self {
        Self::SetRows(vec![(key, value)])
    }
}

#[derive(Default)]
pub(super) struct Findings(Vec<(Finding, Option<Fix>)>);

impl Findings {
    pub(super) fn add(&mut self, problem: Problem, fix: Option<Fix>) {
        self.add_for(None, problem, fix);
    }

    pub(super) fn add_for(
        &mut self,
        object: Option<(String, Vec<u8>)>,
        problem: Problem,
        fix: Option<Fix>,
    ) {
        self.0.push((Finding { problem, object, mendable: fix.is_some(), mended: false }, fix));
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// Forgets all but the first `len`.
    pub(super) fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    pub(super) fn into_list(self) -> Vec<(Finding, Option<Fix>)> {
        self.0
    }
}
