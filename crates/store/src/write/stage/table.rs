//! Attributes and the omap: rows keyed by the object's id.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use crate::Result;
use crate::counters::Counter;
use crate::format::keys::{Key, Table};
use crate::format::records::Onode;

/// Up to this many rows are removed one by one. A range tombstone is one write however many rows
/// it covers, but RocksDB's reads slow down with each that it holds.
const MAX_POINT_REMOVALS: usize = 1024;

/// Nor is it done one by one if the keys come to more than this, for which a full store may lack room.
const MAX_POINT_REMOVAL_BYTES: usize = 128 << 10;

impl Stage<'_, '_> {
    pub(super) fn set_entry(&mut self, onode: &mut Onode, table: Table, key: Key, value: &Bytes) {
        onode.set_may_have(table, true);
        self.staged.set_row(key, Some(value.clone()));
    }

    pub(super) fn clear(&mut self, onode: &mut Onode, table: Table) -> Result<()> {
        if onode.may_have(table) {
            onode.set_may_have(table, false);
            self.remove_rows(table.rows(onode.id))?;
        }
        Ok(())
    }

    pub(super) fn remove_rows(&mut self, range: Range<Key>) -> Result<()> {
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
            self.set_entry(target, table, key, &value);
        }
        Ok(())
    }
}
