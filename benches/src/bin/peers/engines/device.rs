//! No store at all: each commit is appended to a ring with `O_DIRECT`, and flushed. Nothing can be
//! found again.
//!
//! The ring is written out first, as a store's journal is. Filling a hole would make each flush
//! commit the filesystem's own journal, and a store could then beat this.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, bail};
use bluestore_benches::disk;
use bluestore_blockdev::{BlockDevice, FileDevice, FileOptions, IoContext};
use bytes::Bytes;

use super::engine::Engine;
use crate::values::Key;

/// A multiple of every value's length.
const RING: u64 = 64 << 20;

pub(super) struct Appender {
    device: FileDevice,
    end: AtomicU64,
}

pub(super) fn open(folder: &Path) -> Result<Appender> {
    let path = folder.join("device");
    let mut noise = vec![0; RING as usize];
    fastrand::fill(&mut noise);
    fs::write(&path, noise)?;
    disk::settle(folder)?;
    disk::uncache(folder)?;
    Ok(Appender { device: FileDevice::open(path, &FileOptions::default())?, end: 0.into() })
}

impl Engine for Appender {
    /// Each value must be whole sectors.
    fn put(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let mut io = IoContext::new();
        for (_, value) in values {
            let start = self.end.fetch_add(value.len() as u64, Ordering::Relaxed);
            io.write(start % RING, value.clone());
        }
        self.device.run(io)?;
        Ok(self.device.flush()?)
    }

    fn get(&self, _: Key, _: &mut dyn FnMut(&[u8])) -> Result<Option<()>> {
        bail!("the bare device keeps no keys")
    }
}
