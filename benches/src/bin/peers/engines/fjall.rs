//! fjall, with key-value separation and without compression, since the values are noise.

use std::path::Path;

use anyhow::Result;
use bytes::Bytes;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};

use super::engine::{Engine, MEMORY, SEPARATE_FROM};
use crate::values::Key;

pub(super) struct Fjall {
    values: Keyspace,
    database: Database,
}

pub(super) fn open(folder: &Path) -> Result<Fjall> {
    let database = Database::builder(folder).cache_size(MEMORY / 4 * 3).open()?;
    let separation = KvSeparationOptions::default().separation_threshold(SEPARATE_FROM);
    let options = KeyspaceCreateOptions::default()
        .max_memtable_size(MEMORY / 8)
        .with_kv_separation(Some(separation));
    Ok(Fjall { values: database.keyspace("values", || options)?, database })
}

impl Engine for Fjall {
    fn put(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let mut batch = self.database.batch().durability(None);
        values.iter().for_each(|(key, value)| batch.insert(&self.values, key.as_ref(), &value[..]));
        batch.commit()?;
        // Apart from the commit, so that other callers' writes can share the sync.
        Ok(self.database.persist(PersistMode::SyncData)?)
    }

    fn get(&self, key: Key, look: &mut dyn FnMut(&[u8])) -> Result<Option<()>> {
        Ok(self.values.get(key)?.as_deref().map(look))
    }
}
