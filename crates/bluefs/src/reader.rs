//! Reads a file, and verifies it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bluestore_blockdev::Purpose;

use crate::audit::{Audit, Subject};
use crate::disks::{READ_PIECE, is_unreadable};
use crate::error::Result;
use crate::format::sector::{SECTOR, SECTOR_PAYLOAD, first_sector};
use crate::mount::Mount;
use crate::state::Inode;

/// Reads a file, from any number of threads. It sees at least all that has been synced or closed,
/// and goes on working if the file is removed or replaced.
#[derive(Clone, Debug)]
pub struct FileReader {
    pub(crate) mount: Arc<Mount>,
    pub(crate) inode: Arc<Inode>,
}

/// What one step of a [scrub](FileReader::scrub) has looked at.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Scrubbed {
    /// The bytes of the file.
    pub range: Range<u64>,
    /// Whether all of them can be read now.
    pub is_whole: bool,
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
    /// ends first. What is damaged is rebuilt, and written again.
    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.read_for(Purpose::Other, offset, out)
    }

    /// The same, with requests that say what they are for.
    pub fn read_for(&self, purpose: Purpose, offset: u64, out: &mut [u8]) -> Result<usize> {
        let len = self.len().saturating_sub(offset).min(out.len() as u64) as usize;
        for (index, piece) in out[..len].chunks_mut(READ_PIECE as usize).enumerate() {
            self.fill(purpose, offset + index as u64 * READ_PIECE, piece)?;
        }
        Ok(len)
    }

    /// Verifies and repairs the MiB or so around `offset`, with its redundancy. Gives `None` at the
    /// end of the file, or in the block that its writer is filling.
    pub fn scrub(&self, purpose: Purpose, offset: u64) -> Result<Option<Scrubbed>> {
        let Some(subject) = self.subjects(offset..offset.saturating_add(1)).pop() else {
            return Ok(None);
        };
        let audit = self.repair(&subject, purpose)?;
        let is_whole = self.verified(&audit, &subject.range).is_ok();
        Ok(Some(Scrubbed { range: subject.range, is_whole }))
    }

    fn fill(&self, purpose: Purpose, offset: u64, out: &mut [u8]) -> Result<()> {
        let content = self.inode.content.read();
        let before_tail = content.tail_start().saturating_sub(offset).min(out.len() as u64);
        let (mut from_device, from_tail) = out.split_at_mut(before_tail as usize);
        let skip = offset.saturating_sub(content.tail_start()) as usize;
        from_tail.copy_from_slice(&content.tail[skip..][..from_tail.len()]);
        drop(content);
        let range = offset..offset + before_tail;
        if range.is_empty() || self.read_if_sound(purpose, &range, from_device)? {
            return Ok(());
        }
        for subject in self.subjects(range.clone()) {
            let audit = self.repair(&subject, purpose)?;
            let bytes = self.verified(&audit, &range)?;
            let filled =
                from_device.split_off_mut(..bytes.len()).expect("the stripes hold the range");
            filled.copy_from_slice(bytes);
        }
        Ok(())
    }

    /// The usual way: reads just the data. Returns whether that could be read and verified.
    fn read_if_sound(
        &self,
        purpose: Purpose,
        range: &Range<u64>,
        mut out: &mut [u8],
    ) -> Result<bool> {
        let content = self.inode.content.read();
        let (key, blocks) = (content.map.key, content.map.blocks(range));
        let mut skip = (range.start % content.map.payload()) as usize;
        let stripes = content.map.stripes(blocks.clone());
        let extents: Vec<_> = stripes.flat_map(|it| it.layout.map(it.part_of(&blocks))).collect();
        drop(content);
        let buffers = match self.mount.disks.read(&extents, purpose) {
            Err(error) if is_unreadable(&error) => return Ok(false),
            buffers => buffers?,
        };
        let payload = if key.is_some() { SECTOR_PAYLOAD } else { SECTOR };
        let sectors = buffers.iter().flat_map(|buffer| buffer.chunks(SECTOR));
        for (number, sector) in (first_sector(blocks.start)..).zip(sectors).skip(skip / payload) {
            let wanted = skip % payload..payload.min(skip % payload + out.len());
            if out.is_empty() {
                break;
            }
            if key.is_some_and(|key| !key.verifies(number, sector, wanted.end)) {
                return Ok(false);
            }
            let filled = out.split_off_mut(..wanted.len()).expect("no more is wanted than fits");
            filled.copy_from_slice(&sector[wanted]);
            skip = 0;
        }
        assert!(out.is_empty(), "a read lies within its blocks");
        Ok(true)
    }

    fn subjects(&self, range: Range<u64>) -> Vec<Subject> {
        let content = self.inode.content.read();
        let len = content.tail_start();
        Subject::all(&content.map, len, &(range.start..range.end.min(len)))
    }

    fn repair(&self, subject: &Subject, purpose: Purpose) -> Result<Audit> {
        let Mount { disks, repairs, .. } = &*self.mount;
        let mut audit = subject.audit(disks, u64::MAX, purpose)?;
        repairs.add(disks, std::mem::take(&mut audit.patches), purpose);
        Ok(audit)
    }

    fn verified<'a>(&self, audit: &'a Audit, range: &Range<u64>) -> Result<&'a [u8]> {
        audit.verified(range).inspect_err(|error| {
            self.mount.failed_reads.fetch_add(1, Ordering::Relaxed);
            tracing::error!(%error, "metadata cannot be read, nor rebuilt");
        })
    }
}
