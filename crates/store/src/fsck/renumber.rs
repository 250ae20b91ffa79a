//! Gives new ids to objects that share one, and so have the same shards, attributes and omap.
//!
//! Nothing says whose those rows are, so each object gets a new id and a copy of them. It then reads
//! as it did before. The old rows are left as orphans, and the data with several owners, both of
//! which a repair can fix.

use crate::Result;
use crate::format::keys::{ATTRIBUTES, Key, OMAP, ObjectId, SHARDS};
use crate::format::records::Onode;
use crate::format::shard_row::start_from_key;
use crate::kvstore::Batch;
use crate::read::Storage;

/// Adds the changes that move the object at `key` to `id`.
pub(super) fn renumber(
    storage: &Storage,
    (key, mut onode): (Key, Onode),
    id: ObjectId,
    batch: &mut Batch,
) -> Result<()> {
    let has_shard_rows = !onode.is_small() && onode.inline_data().is_none();
    for prefix in [SHARDS, ATTRIBUTES, OMAP] {
        // In a store this damaged, even an unused id may have rows.
        let new = Key::all_of(prefix, id.0);
        batch.remove_range(prefix, &new.start.bytes, &new.end.bytes);
        if prefix == SHARDS && !has_shard_rows {
            continue;
        }
        for row in storage.scan(Key::all_of(prefix, onode.id.0)) {
            let (old, value) = row?;
            // Those are a longer twin's.
            if prefix == SHARDS && start_from_key(old.after_id()).is_ok_and(|at| at >= onode.size) {
                break;
            }
            batch.set(prefix, &Key::new(prefix, &[&id.0.bytes(), old.after_id()]).bytes, &value);
        }
    }
    onode.id = id;
    batch.set(key.prefix, &key.bytes, &onode.encode());
    Ok(())
}
