//! Gives new ids to objects that share one, and so have the same shards, attributes and omap.
//!
//! Nothing says whose those rows are, so each object gets a new id and a copy of them. It then reads
//! as it did before. The old rows are left as orphans, and the data with several owners, both of
//! which a repair can fix.

use crate::Result;
use crate::format::keys::{ATTRIBUTES, Key, LayerId, OMAP, ObjectId, SHARDS};
use crate::format::records::Onode;
use crate::kvstore::Batch;
use crate::read::{Leaf, Lookup};

/// Adds the changes that move the object at `key` to `id`.
pub(super) fn renumber(
    lookup: Lookup<'_>,
    (key, mut onode): (Key, Onode),
    id: ObjectId,
    batch: &mut Batch,
) -> Result<()> {
    for prefix in [SHARDS, ATTRIBUTES, OMAP] {
        // In a store this damaged, even an unused id may have rows.
        let new = Key::all_of(prefix, id.0);
        batch.remove_range(prefix, &new.start.bytes, &new.end.bytes);
    }
    for prefix in [ATTRIBUTES, OMAP] {
        for row in lookup.scan(Key::all_of(prefix, onode.id.0)) {
            let (old, value) = row?;
            batch.set(prefix, &Key::new(prefix, &[&id.0.bytes(), old.after_id()]).bytes, &value);
        }
    }
    if !onode.is_small() && onode.inline_data().is_none() {
        for leaf in lookup.leaves(&onode, &(0..onode.size)) {
            match leaf {
                Ok(Leaf { place, row }) => {
                    batch.set(SHARDS, &Key::shard(LayerId(id.0), place.start).bytes, &row)
                }
                // The next check finds that data is missing.
                Err(error) if matches!(error.kind(), crate::ErrorKind::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
    }
    (onode.id, onode.kin) = (id, None);
    batch.set(key.prefix, &key.bytes, &onode.encode());
    Ok(())
}
