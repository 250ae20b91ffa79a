//! Appends to a file.
//!
//! A file's last block is written again each time it gains bytes. Its old bytes are the same in
//! both versions, so a power cut cannot harm them.

use std::mem;
use std::sync::Arc;

use bluestore_blockdev::Purpose;

use crate::disks::Writes;
use crate::error::{Error, Result};
use crate::extent::{BLOCK, Devices, round_down};
use crate::format::op::FileId;
use crate::format::sector::{BLOCK_PAYLOAD, FileKey, xor};
use crate::format::shape::full_stripe;
use crate::format::{MAX_CHECKED_BYTES, checksum};
use crate::mount::Mount;
use crate::state::{Inode, State};
use crate::stripe::{Redundancy, Stripe, blocks_for};

/// With this much spare, a stripe gets enough rows for its parity to cost little.
const ROOM_FOR_ROWS: u64 = 3 << 20;

/// Appends to a file. Dropping it is [`close`](Self::close) without the report of a failure.
#[derive(derive_more::Debug)]
#[debug("FileWriter({} bytes)", self.len())]
pub struct FileWriter {
    mount: Arc<Mount>,
    file: FileId,
    key: FileKey,
    inode: Arc<Inode>,
    redundancy: Redundancy,
    purpose: Purpose,
    /// Of the whole blocks so far in the last stripe, unless that is a mirror.
    parity: Vec<u8>,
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
    pub(crate) fn new(
        mount: Arc<Mount>,
        (file, key): (FileId, FileKey),
        inode: Arc<Inode>,
        redundancy: Redundancy,
    ) -> Self {
        let (purpose, parity, buffer, buffer_start, allocated, recorded, unflushed) =
            Default::default();
        Self {
            mount,
            file,
            key,
            inode,
            redundancy,
            purpose,
            parity,
            buffer,
            buffer_start,
            allocated,
            recorded,
            unflushed,
        }
    }

    /// Says what the writes and flushes from now on are for, with those of the redundancy.
    pub fn set_purpose(&mut self, purpose: Purpose) {
        self.purpose = purpose;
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
    /// Its space is allocated here. So [`Error::NoSpace`] leaves the file as
    /// it was, and never comes from `sync` or `close`.
    pub fn append(&mut self, mut data: &[u8]) -> Result<()> {
        self.mount.disks.ensure_healthy()?;
        let unit = self.mount.disks.volume.unit;
        if let missing @ 1.. = (self.len() + data.len() as u64).saturating_sub(self.allocated) {
            self.allocated = self.extend(blocks_for(missing, unit), unit)?;
        }
        // So that a stripe and its parity are mostly written at once.
        let full = (full_stripe(unit) / BLOCK * BLOCK_PAYLOAD) as usize;
        while let Some(piece) = data.split_off(..full - self.buffer.len()) {
            self.buffer.extend_from_slice(piece);
            self.write_buffer()?;
        }
        self.buffer.extend_from_slice(data);
        Ok(())
    }

    fn extend(&self, len: u64, unit: u64) -> Result<u64> {
        let Self { mount, file, inode, redundancy, .. } = self;
        if *redundancy == Redundancy::Parity {
            let has_room =
                |it: &mut State| (it.spare() >= ROOM_FOR_ROWS).then_some(()).ok_or(Error::NoSpace);
            match mount.change(ROOM_FOR_ROWS, has_room) {
                Err(Error::NoSpace) => {}
                outcome => outcome?,
            }
        }
        mount.change(redundancy.cost(len, unit), |it| it.extend(*file, inode, *redundancy, len))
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
            self.mount.disks.flush(mem::take(&mut self.unflushed), self.purpose)?;
        }
        let writes = if checksum.is_some() { self.encode_buffer() } else { Writes::default() };
        let mut state = self.mount.state();
        // A removed file gets no record, and a batch without one is not written.
        if checksum.is_some() && !state.catalog().files().contains_key(&self.file) {
            drop(state);
            self.mount.disks.write(writes)?;
            self.publish();
            self.recorded = self.len();
            return self.mount.sync();
        }
        state.batch.writes.append(writes);
        state.batch.purpose = Some(self.purpose);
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
            batch.purpose = Some(self.purpose);
            let flush =
                if checksum.is_some() { &mut batch.flush_with } else { &mut batch.flush_before };
            *flush = flush.union(self.unflushed);
            self.recorded = self.len();
        }
        self.mount.state().trim(self.file, &self.inode);
        Ok(())
    }

    /// The checksum of the bytes that the log does not know of, if they are few and all buffered.
    fn checksum_if_small(&self) -> Option<u64> {
        let new = &self.buffer[self.recorded.checked_sub(self.buffer_start)? as usize..];
        (new.len() as u64 <= MAX_CHECKED_BYTES).then(|| checksum(new))
    }

    /// The writes of the buffer and its redundancy. Each call must be followed by a `publish`.
    fn encode_buffer(&mut self) -> Writes {
        let (first, mut writes) = (self.buffer_start / BLOCK_PAYLOAD, Writes::default());
        let mut rest = self.key.encode(first, &self.buffer).freeze();
        let blocks = first..first + rest.len() as u64 / BLOCK;
        let stripes: Vec<_> = self.inode.content.read().map.stripes(blocks.clone()).collect();
        for stripe in stripes {
            let (part, data) = (stripe.part_of(&blocks), stripe.shape.data);
            let bytes = rest.split_to((part.end - part.start) as usize);
            writes.add_blocks(&stripe.layout.map(part.clone()), bytes.clone(), self.purpose);
            if stripe.shape.is_mirror() {
                let copy = stripe.layout.map(data + part.start..data + part.end);
                writes.add_blocks(&copy, bytes, self.purpose);
            } else {
                let parity = self.add_to_parity(&stripe, part.start, &bytes);
                let place = stripe.layout.map(data..data + parity.len() as u64);
                writes.add(&place, &parity, self.purpose);
            }
        }
        writes
    }

    /// Takes in the blocks at `start` of a stripe, and returns its parity as far as it has any.
    fn add_to_parity(&mut self, stripe: &Stripe, start: u64, blocks: &[u8]) -> Vec<u8> {
        let (row, block) = (stripe.shape.parity as usize, BLOCK as usize);
        if start == 0 {
            self.parity = vec![0; row];
        }
        let (start, end) = (start as usize, start as usize + blocks.len());
        let whole = (self.len() / BLOCK_PAYLOAD - stripe.first) as usize * block;
        let mut parity = None;
        for (at, bytes) in (start..).step_by(block).zip(blocks.chunks(block)) {
            // An unfinished block comes again, with more bytes.
            let into =
                if at < whole { &mut self.parity } else { parity.insert(self.parity.clone()) };
            xor(&mut into[at % row..], bytes);
        }
        let mut parity = parity.unwrap_or_else(|| self.parity.clone());
        parity.truncate(end);
        parity
    }

    fn write_buffer(&mut self) -> Result<()> {
        let writes = self.encode_buffer();
        self.unflushed = self.unflushed.union(self.mount.disks.write(writes)?);
        self.publish();
        Ok(())
    }

    /// Shows readers the buffer, which has been written, and keeps only its unfinished block.
    fn publish(&mut self) {
        let whole = round_down(self.buffer.len() as u64, BLOCK_PAYLOAD);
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
