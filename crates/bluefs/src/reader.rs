//! Reads a file.

use std::sync::Arc;

use crate::disks::{READ_PIECE, blocks};
use crate::error::Result;
use crate::extent::BLOCK;
use crate::mount::Mount;
use crate::state::Inode;

/// Reads a file, from any number of threads. It sees at least all that has been synced or closed,
/// and goes on working if the file is removed or replaced.
#[derive(Clone, Debug)]
pub struct FileReader {
    pub(crate) mount: Arc<Mount>,
    pub(crate) inode: Arc<Inode>,
}

impl FileReader {
    /// How many bytes can be read.
    pub fn len(&self) -> u64 {
        self.inode.content.read().len
    }

    /// Whether there is nothing to read.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Reads from `offset`, and returns how many bytes that gave: all of `out`, unless the file
    /// ends first.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        let len = self.len().saturating_sub(offset).min(out.len() as u64) as usize;
        for (index, piece) in out[..len].chunks_mut(READ_PIECE as usize).enumerate() {
            self.fill(offset + index as u64 * READ_PIECE, piece)?;
        }
        Ok(len)
    }

    fn fill(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let content = self.inode.content.read();
        let tail_start = content.len - content.tail.len() as u64;
        let before_tail = tail_start.saturating_sub(offset).min(out.len() as u64);
        let (from_device, from_tail) = out.split_at_mut(before_tail as usize);
        let skip = offset.saturating_sub(tail_start) as usize;
        from_tail.copy_from_slice(&content.tail[skip..][..from_tail.len()]);
        if from_device.is_empty() {
            return Ok(());
        }
        let extents = content.layout.map(blocks(offset..offset + before_tail));
        drop(content);
        self.mount.disks.read(&extents, (offset % BLOCK) as usize, from_device)
    }
}
