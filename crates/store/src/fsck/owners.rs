use crate::format::keys::{Id, Key, ObjectId, SHARDS, Table};
use crate::kvstore::Rows;
use crate::{Result, Store};

/// The objects that need a scan of their own, sorted. Starting a scan costs far more than a
/// look-up, and most objects have no more than one shard.
pub(super) struct Owners {
    of_later_shards: Vec<Id>,
    /// In the order of [`Table::ALL`].
    pub(super) of_tables: [Vec<Id>; 2],
}

impl Owners {
    pub(super) fn find(store: &Store) -> Result<Self> {
        let owners = |prefix, counts: fn(&[u8]) -> bool| -> Result<Vec<Id>> {
            let mut ids = Vec::new();
            for row in store.kv.scan(prefix, &[], None) {
                let (key, _) = row?;
                let owner =
                    Id::split(&key).filter(|(id, rest)| counts(rest) && ids.last() != Some(id));
                ids.extend(owner.map(|(id, _)| id));
            }
            Ok(ids)
        };
        let [attributes, omap] = Table::ALL.map(|table| owners(table.prefix(), |_| true));
        let of_later_shards = owners(SHARDS, |start| start != 0u64.to_be_bytes())?;
        Ok(Self { of_later_shards, of_tables: [attributes?, omap?] })
    }

    pub(super) fn shards<'a>(&self, store: &'a Store, object: ObjectId) -> Rows<'a> {
        if self.of_later_shards.binary_search(&object.0).is_ok() {
            return store.rows_of(Key::all_of(SHARDS, object.0));
        }
        let key = Key::shard(object, 0).bytes;
        let row = store.kv.get(SHARDS, &key).transpose();
        Box::new(row.map(|row| Ok((key.to_vec(), row?))).into_iter())
    }
}
