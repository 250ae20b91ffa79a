//! RocksDB with its integrated BlobDB, set up as its wiki advises for large values.

use std::path::Path;

use anyhow::Result;
use bytes::Bytes;
use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, Options, WriteBatch, WriteOptions};

use super::engine::{Engine, MEMORY, SEPARATE_FROM};
use crate::values::Key;

pub(super) fn open(folder: &Path) -> Result<DB> {
    let (memtable, cache) = (MEMORY / 8, Cache::new_lru_cache((MEMORY / 4 * 3) as usize));
    let mut tables = BlockBasedOptions::default();
    tables.set_block_cache(&cache);
    tables.set_bloom_filter(10.0, false);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&tables);
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(memtable as usize);
    // A sync of a log that is overwritten need not change the file's length.
    options.set_recycle_log_file_num(4);
    options.set_enable_blob_files(true);
    options.set_min_blob_size(SEPARATE_FROM.into());
    options.set_blob_file_size(memtable);
    options.set_enable_blob_gc(true);
    options.set_blob_cache(&cache);
    Ok(DB::open(&options, folder)?)
}

impl Engine for DB {
    fn put(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let (mut batch, mut durable) = (WriteBatch::default(), WriteOptions::new());
        values.iter().for_each(|(key, value)| batch.put(key, value));
        durable.set_sync(true);
        Ok(self.write_opt(batch, &durable)?)
    }

    fn get(&self, key: Key, look: &mut dyn FnMut(&[u8])) -> Result<Option<()>> {
        Ok(self.get_pinned(key)?.as_deref().map(look))
    }
}
