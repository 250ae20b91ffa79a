//! What attributes and omaps count for in a collection with a quota.

use std::ops::Range;

use super::lookup::Lookup;
use crate::Result;
use crate::format::keys::{Key, Table};
use crate::format::records::{CollectionRecord, Onode};
use crate::format::usage::Footprint;

impl Lookup<'_> {
    pub(crate) fn entries_footprint(self, range: Range<Key>) -> Result<Footprint> {
        self.scan(range).try_fold(Footprint::default(), |sum, row| {
            row.map(|(key, value)| sum + Footprint::of_entry(&key, &value))
        })
    }

    pub(crate) fn tables_footprint(self, onode: &Onode) -> Result<Footprint> {
        let mut tables = Table::ALL.into_iter().filter(|&table| onode.may_have(table));
        tables.try_fold(Footprint::default(), |sum, table| {
            Ok(sum + self.entries_footprint(table.rows(onode.id))?)
        })
    }

    /// What the object's tables count for in each of two collections.
    pub(crate) fn moved_tables(
        self,
        onode: &Onode,
        collections: [CollectionRecord; 2],
    ) -> Result<[Footprint; 2]> {
        let is_counted = collections.iter().any(|collection| collection.quota.is_some());
        let tables = if is_counted { self.tables_footprint(onode)? } else { Footprint::default() };
        Ok(collections.map(|collection| collection.quota.map(|_| tables).unwrap_or_default()))
    }
}
