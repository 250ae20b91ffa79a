//! The `K` rows, which are there while a custom log may hold what the key-value store lacks.
//!
//! The row with the empty key has the log's name. The others are the log's own.

use std::sync::Arc;

use bluestore_kvstore::{Batch, KvStore, Prefix};

use crate::error::Result;

/// The prefix under which a custom [`CommitLog`](crate::CommitLog) may keep rows, with any key but
/// the empty one. The engine removes them at a clean close.
pub const LOG_PREFIX: Prefix = Prefix::new(b'K');

/// A custom log's name in the key-value store.
pub(crate) struct Claim(Arc<dyn KvStore>);

impl Claim {
    /// Also makes all earlier batches durable.
    pub(super) fn take(kv: Arc<dyn KvStore>, name: &str) -> Result<Self> {
        let mut batch = Batch::new();
        batch.set(LOG_PREFIX, &[], name.as_bytes());
        kv.submit_sync(&batch)?;
        Ok(Self(kv))
    }

    /// The key-value store must have been given all that the log holds. This makes it durable.
    pub(crate) fn give_up(self) -> Result<()> {
        clear(&*self.0)
    }
}

/// The name of the custom log that was not closed, if there is one.
pub(super) fn holder(kv: &dyn KvStore) -> Result<Option<String>> {
    Ok(kv.get(LOG_PREFIX, &[])?.map(|name| String::from_utf8_lossy(&name).into_owned()))
}

pub(super) fn clear(kv: &dyn KvStore) -> Result<()> {
    let mut batch = Batch::new();
    for row in kv.scan(LOG_PREFIX, &[], None) {
        batch.remove(LOG_PREFIX, &row?.0);
    }
    Ok(kv.submit_sync(&batch)?)
}
