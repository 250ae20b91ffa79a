//! No store at all: a ring in a file with `O_DIRECT`, where a key's number gives its place. A commit
//! is one write and a flush, and a read is one system call.
//!
//! The ring is written out first, as a store's journal is. Filling a hole would make each flush
//! commit the filesystem's own journal, and a store could then beat this.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Mutex;

use anyhow::Result;
use bluestore_benches::disk;
use bluestore_blockdev::AlignedBuf;
use bytes::Bytes;
use nix::fcntl::OFlag;

use super::engine::Engine;
use crate::values::Key;

/// A multiple of every commit's length.
const RING: u64 = 72 << 20;
const LONGEST_WRITE: usize = 16 << 20;
/// The length of each value that is read.
const BLOCK: usize = 4 << 10;

pub(super) struct Ring {
    file: File,
    buffer: Mutex<AlignedBuf>,
}

pub(super) fn open(folder: &Path) -> Result<Ring> {
    let path = folder.join("device");
    if !path.exists() {
        let mut noise = vec![0; RING as usize];
        fastrand::fill(&mut noise);
        fs::write(&path, noise)?;
        disk::settle(folder)?;
        disk::uncache(folder)?;
    }
    let direct = OFlag::O_DIRECT.bits();
    let file = File::options().read(true).write(true).custom_flags(direct).open(path)?;
    Ok(Ring { file, buffer: Mutex::new(AlignedBuf::zeroed(LONGEST_WRITE)) })
}

impl Engine for Ring {
    /// The keys must be consecutive, and the values of one length and whole blocks together.
    fn put(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let mut buffer = self.buffer.lock().expect("a caller does not panic");
        let (first, len) = (values[0].0.number(), values[0].1.len());
        for (place, (_, value)) in buffer.chunks_mut(len).zip(values) {
            place.copy_from_slice(value);
        }
        self.file.write_all_at(&buffer[..values.len() * len], first * len as u64 % RING)?;
        Ok(self.file.sync_data()?)
    }

    fn get(&self, key: Key, look: &mut dyn FnMut(&[u8])) -> Result<Option<()>> {
        let block = &mut self.buffer.lock().expect("a caller does not panic")[..BLOCK];
        self.file.read_exact_at(block, key.number() * BLOCK as u64 % RING)?;
        look(block);
        Ok(Some(()))
    }
}
