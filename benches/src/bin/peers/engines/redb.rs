//! redb, with its default commit of one sync.

use std::path::Path;

use anyhow::Result;
use bytes::Bytes;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::engine::{Engine, MEMORY};
use crate::values::Key;

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("values");

pub(super) fn open(folder: &Path) -> Result<Database> {
    Ok(Database::builder().set_cache_size(MEMORY as usize).create(folder.join("values.redb"))?)
}

impl Engine for Database {
    fn put(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let transaction = self.begin_write()?;
        let mut table = transaction.open_table(TABLE)?;
        for (key, value) in values {
            table.insert(key.as_ref(), &value[..])?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn get(&self, key: Key, look: &mut dyn FnMut(&[u8])) -> Result<Option<()>> {
        let table = self.begin_read()?.open_table(TABLE)?;
        Ok(table.get(key.as_ref())?.map(|value| look(value.value())))
    }
}
