//! Moves all data out of the end of a device, so that the store can shrink.
//!
//! Unlike a [rewrite](super::rewrite), this also moves what clones share. Any collection may have
//! those rows in its cache, so nothing else may use the store, and it must be unmounted afterwards.
//! Each transaction leaves a whole store.

use std::cell::RefCell;
use std::sync::Arc;

use super::policy::WritePolicy;
use super::publish::Locked;
use super::stage::{Homes, MapRow};
use super::writer::Writer;
use crate::Result;
use crate::collection::Collection;
use crate::format::keys::{Key, ONODES, SHARDS};
use crate::shared::Shared;

/// One transaction takes at most this many rows, and ends once it has this many bytes of data.
const ROWS: usize = 1024;
const BYTES: u64 = 4 << 20;

impl Shared {
    /// The pool must hand out nothing from `end` on. `progress` gets the bytes of each transaction.
    pub(crate) fn evacuate(
        &self,
        policy: WritePolicy,
        end: u64,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        let collection = &Arc::new(Collection::new(self.engine.sequencer()));
        let writer = Writer { shared: self, name: "", collection, policy };
        let (layout, homes) = (self.space.layout(), RefCell::new(Homes::default()));
        let commit = |rows: Vec<MapRow>, bytes| -> Result<()> {
            let locked = Locked::new(writer);
            let ready = locked.prepare(0, |it| it.evacuate(&rows, end, &mut homes.borrow_mut()))?;
            locked.publish(ready, false)?.inner.commit()?;
            progress(bytes);
            Ok(())
        };
        for prefix in [ONODES, SHARDS] {
            let decode = if prefix == ONODES { MapRow::of_onode } else { MapRow::of_shard };
            let mut from = Some(Vec::new());
            while let Some(first) = from.take() {
                let (mut rows, mut bytes) = (Vec::new(), 0);
                for row in self.storage.kv().scan(prefix, &first, None) {
                    let (key, row) = row?;
                    if rows.len() == ROWS || bytes >= BYTES {
                        from = Some(key.to_vec());
                        break;
                    }
                    let Some(row) = decode(Key::new(prefix, &[&key]), &row, layout)? else {
                        continue;
                    };
                    let past = row.shard.units(row.shard.written).filter(|it| it.address >= end);
                    if let units @ 1.. = past.count() as u64 {
                        bytes += units * layout.unit;
                        rows.push(row);
                    }
                }
                if !rows.is_empty() {
                    commit(rows, bytes)?;
                }
            }
        }
        Ok(self.engine.drain()?)
    }
}
