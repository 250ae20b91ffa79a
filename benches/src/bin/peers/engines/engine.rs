//! What the stores have in common.

use anyhow::{Context, Result};
use bytes::Bytes;

use crate::values::Key;

/// What each may use for its caches and write buffers. It is our default.
pub(crate) const MEMORY: u64 = 512 << 20;

/// Values of at least this size are kept apart from the keys, where an engine offers that.
pub(super) const SEPARATE_FROM: u32 = 1 << 10;

/// Each change is durable when its call returns.
pub(crate) trait Engine: Sync {
    /// Stores the values of new keys in one commit.
    fn put(&self, values: &[(Key, Bytes)]) -> Result<()>;

    /// Shows the value to `look`, with as few copies as the engine can.
    fn get(&self, key: Key, look: &mut dyn FnMut(&[u8])) -> Result<Option<()>>;

    /// Gives a key that has a value another, of any length. A reader meanwhile gets one of the two.
    fn replace(&self, key: Key, value: Bytes) -> Result<()> {
        self.put(&[(key, value)])
    }

    /// Overwrites a part of a value. Nobody else changes that value meanwhile.
    fn patch(&self, key: Key, offset: usize, data: Bytes) -> Result<()> {
        let mut value = Vec::new();
        self.get(key, &mut |old| value.extend_from_slice(old))?.context("a value is gone")?;
        value[offset..][..data.len()].copy_from_slice(&data);
        self.put(&[(key, value.into())])
    }
}
