//! Appends to a file.
//!
//! A file's last block is written again each time it gains bytes. Its old bytes are the same in
//! both versions, so a power cut cannot harm them.

use std::mem;
use std::sync::Arc;

use crate::disks::{Writes, blocks};
use crate::error::Result;
use crate::extent::{BLOCK, Devices, Extent, round_down};
use crate::format::op::FileId;
use crate::format::{MAX_CHECKED_BYTES, checksum};
use crate::mount::Mount;
use crate::state::Inode;

/// Appended bytes are written out once there are this many. A whole number of blocks.
const BUFFER_BYTES: usize = 1 << 20;

/// Appends to a file. Dropping it is [`close`](Self::close) without the report of a failure.
#[derive(derive_more::Debug)]
#[debug("FileWriter({} bytes)", self.len())]
pub struct FileWriter {
    mount: Arc<Mount>,
    file: FileId,
    inode: Arc<Inode>,
    /// The end of the file, from `buffer_start` on, which is the start of a block.
    buffer: Vec<u8>,
    buffer_start: u64,
    allocated: u64,
    /// The length that the log has been told.
    recorded: u64,
    /// The devices that have been written since then.
    unflushed: Devices,
}

impl FileWriter {
    pub(crate) fn new(mount: Arc<Mount>, file: FileId, inode: Arc<Inode>) -> Self {
        let (buffer, buffer_start, allocated, recorded, unflushed) = Default::default();
        Self { mount, file, inode, buffer, buffer_start, allocated, recorded, unflushed }
    }

    /// How many bytes have been appended.
    pub fn len(&self) -> u64 {
        self.buffer_start + self.buffer.len() as u64
    }

    /// Whether nothing has been appended.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds `data` to the end of the file.
    ///
    /// Its space is allocated here. So [`Error::NoSpace`](crate::Error::NoSpace) leaves the file as
    /// it was, and never comes from `sync` or `close`.
    pub fn append(&mut self, mut data: &[u8]) -> Result<()> {
        let disks = &self.mount.disks;
        disks.ensure_healthy()?;
        let missing = (self.len() + data.len() as u64).saturating_sub(self.allocated);
        if missing > 0 {
            let len = missing.next_multiple_of(disks.volume.unit);
            self.allocated = self.mount.change(len, |it| it.extend(self.file, &self.inode, len))?;
        }
        while let Some(piece) = data.split_off(..BUFFER_BYTES - self.buffer.len()) {
            self.buffer.extend_from_slice(piece);
            self.write_buffer()?;
        }
        self.buffer.extend_from_slice(data);
        Ok(())
    }

    /// Makes durable all that was appended, and all earlier changes of names.
    ///
    /// Up to 256 KiB of new data take one flush, and more take two.
    pub fn sync(&mut self) -> Result<()> {
        self.mount.disks.ensure_healthy()?;
        if self.len() == self.recorded {
            return self.mount.sync();
        }
        let checksum = self.checksum_if_small();
        if checksum.is_none() {
            self.write_buffer()?;
            self.mount.disks.flush(mem::take(&mut self.unflushed))?;
        }
        let mut state = self.mount.state();
        // A removed file gets no record, and a batch without one is not written.
        if checksum.is_some() && !state.catalog().files().contains_key(&self.file) {
            drop(state);
            self.write_buffer()?;
            self.recorded = self.len();
            return self.mount.sync();
        }
        if checksum.is_some() {
            state.batch.writes.add(&self.buffer_extents(), &self.buffer);
        }
        state.grow(self.file, self.len(), checksum);
        let batch = state.batch_id();
        drop(state);
        self.mount.commit(batch)?;
        self.recorded = self.len();
        self.publish();
        Ok(())
    }

    /// Writes out what is buffered, and finishes the file. It does not wait for durability: that
    /// comes with the next sync of any file, or of the file system.
    pub fn close(mut self) -> Result<()> {
        self.finish()
    }

    /// Does nothing the second time.
    fn finish(&mut self) -> Result<()> {
        self.mount.disks.ensure_healthy()?;
        if self.len() > self.recorded {
            let checksum = self.checksum_if_small();
            self.write_buffer()?;
            let mut state = self.mount.state();
            state.grow(self.file, self.len(), checksum);
            let batch = &mut state.batch;
            let flush =
                if checksum.is_some() { &mut batch.flush_with } else { &mut batch.flush_before };
            *flush = flush.union(self.unflushed);
            self.recorded = self.len();
        }
        self.inode.content.write().tail = Vec::new();
        self.mount.state().trim(self.file, &self.inode);
        Ok(())
    }

    /// The checksum of the bytes that the log does not know of, if they are few and all buffered.
    fn checksum_if_small(&self) -> Option<u64> {
        let new = &self.buffer[self.recorded.checked_sub(self.buffer_start)? as usize..];
        (new.len() as u64 <= MAX_CHECKED_BYTES).then(|| checksum(new))
    }

    fn buffer_extents(&self) -> Vec<Extent> {
        self.inode.content.read().layout.map(blocks(self.buffer_start..self.len()))
    }

    fn write_buffer(&mut self) -> Result<()> {
        let mut writes = Writes::default();
        writes.add(&self.buffer_extents(), &self.buffer);
        self.unflushed = self.unflushed.union(self.mount.disks.write(writes)?);
        self.publish();
        Ok(())
    }

    /// Shows readers the buffer, which has been written, and keeps only its unfinished block.
    fn publish(&mut self) {
        let whole = round_down(self.buffer.len() as u64, BLOCK);
        self.buffer.drain(..whole as usize);
        self.buffer_start += whole;
        let mut content = self.inode.content.write();
        content.len = self.len();
        content.tail.clone_from(&self.buffer);
    }
}

impl Drop for FileWriter {
    fn drop(&mut self) {
        // A failure poisons the file system, so the next change reports it.
        let _ = self.finish();
    }
}
