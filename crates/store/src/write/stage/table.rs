//! Attributes and the omap: rows keyed by the object's id. `home` is the object's collection.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use crate::Result;
use crate::counters::Counter;
use crate::format::keys::{Key, ONODES, Table, UPLOADS};
use crate::format::records::{CollectionRecord, Onode};
use crate::format::usage::Footprint;

/// Up to this many rows are removed one by one. A range tombstone is one write however many rows
/// it covers, but RocksDB's reads slow down with each that it holds.
const MAX_POINT_REMOVALS: usize = 1024;

/// Nor is it done one by one if the keys come to more than this, for which a full store may lack room.
const MAX_POINT_REMOVAL_BYTES: usize = 128 << 10;

impl Stage<'_, '_> {
    pub(super) fn set_entry(
        &mut self,
        home: CollectionRecord,
        onode: &mut Onode,
        (table, key): (Table, Key),
        value: Option<&Bytes>,
    ) -> Result<()> {
        if home.quota.is_some() {
            let old = self.lookup().row(&key)?;
            let [old, new] = [old.as_ref(), value].map(|value| {
                value.map(|value| Footprint::of_entry(&key, value)).unwrap_or_default()
            });
            self.staged.charges_mut().add(home.id, new - old);
        }
        if value.is_some() {
            onode.set_may_have(table, true);
        }
        self.staged.set_row(key, value.cloned());
        Ok(())
    }

    pub(super) fn clear(
        &mut self,
        home: CollectionRecord,
        onode: &mut Onode,
        table: Table,
    ) -> Result<()> {
        if onode.may_have(table) {
            onode.set_may_have(table, false);
            self.remove_rows(home, table.rows(onode.id))?;
        }
        Ok(())
    }

    pub(super) fn remove_rows(&mut self, home: CollectionRecord, range: Range<Key>) -> Result<()> {
        if home.quota.is_some() {
            let removed = self.lookup().entries_footprint(range.clone())?;
            self.staged.charges_mut().subtract(home.id, removed);
        }
        let rows = self.lookup().scan(range.clone()).take(MAX_POINT_REMOVALS + 1);
        let keys: Vec<Key> = rows.map(|row| Ok(row?.0)).collect::<Result<_>>()?;
        let bytes: usize = keys.iter().map(|key| key.bytes.len()).sum();
        if keys.len() > MAX_POINT_REMOVALS || bytes > MAX_POINT_REMOVAL_BYTES {
            self.count(Counter::RangeRemovals, 1);
            self.staged.remove_range(range);
        } else {
            keys.into_iter().for_each(|key| self.staged.set_row(key, None));
            self.staged.note_empty(range);
        }
        Ok(())
    }

    pub(super) fn copy_table(
        &mut self,
        source: &Onode,
        home: CollectionRecord,
        target: &mut Onode,
        table: Table,
    ) -> Result<()> {
        if !source.may_have(table) {
            return Ok(());
        }
        let rows = self.lookup().scan(table.rows(source.id)).map(|row| {
            let (key, value) = row?;
            self.spend((key.bytes.len() + value.len()) as u64)?;
            Ok((Key::new(key.prefix, &[&target.id.0.bytes(), key.after_id()]), value))
        });
        for (key, value) in rows.collect::<Result<Vec<_>>>()? {
            self.set_entry(home, target, (table, key), Some(&value))?;
        }
        Ok(())
    }

    /// Starts or stops to count the metadata of the collection, which is to become `new`.
    pub(super) fn meter(&mut self, new: CollectionRecord) -> Result<()> {
        if self.collection()?.quota.is_some() == new.quota.is_some() {
            return Ok(());
        }
        let counted =
            self.writer.shared.footprints.get(new.id) + self.staged.charges_mut().of(new.id);
        let (lookup, mut metadata) = (self.lookup(), -counted.metadata);
        for prefix in [ONODES, UPLOADS].into_iter().filter(|_| new.quota.is_some()) {
            for row in lookup.scan(Key::all_of(prefix, new.id.0)) {
                let (key, row) = row?;
                let Ok(onode) = Onode::decode(&row) else { continue };
                let name = key.after_id().len();
                metadata +=
                    (onode.footprint(new, name) + lookup.tables_footprint(&onode)?).metadata;
            }
        }
        self.staged.start_counting(new.id, metadata);
        Ok(())
    }
}
