//! No store at all: each commit is appended to a sparse file with `O_DIRECT`, and flushed.
//! Nothing can be found again.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, bail};
use bluestore_blockdev::{BlockDevice, FileDevice, FileOptions, IoContext};
use bytes::Bytes;

use super::engine::Engine;
use crate::values::Key;

const SIZE: u64 = 8 << 30;

pub(super) struct Appender {
    device: FileDevice,
    end: AtomicU64,
}

pub(super) fn open(folder: &Path) -> Result<Appender> {
    let path = folder.join("device");
    File::create(&path)?.set_len(SIZE)?;
    Ok(Appender { device: FileDevice::open(path, &FileOptions::default())?, end: 0.into() })
}

impl Engine for Appender {
    /// Each value must be whole sectors.
    fn put(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let mut io = IoContext::new();
        for (_, value) in values {
            io.write(self.end.fetch_add(value.len() as u64, Ordering::Relaxed), value.clone());
        }
        self.device.run(io)?;
        Ok(self.device.flush()?)
    }

    fn get(&self, _: Key, _: &mut dyn FnMut(&[u8])) -> Result<Option<()>> {
        bail!("the bare device keeps no keys")
    }
}
