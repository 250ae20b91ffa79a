//! The *durable mark*: a block, away from the ring, with the last record known to be durable.
//!
//! Records confirm those before them, so damage that takes the ring's last few takes the proof
//! too, and would pass for an unfinished write. The mark is the proof that such damage leaves.
//!
//! ```text
//! 0  magic "BSJMRK01"   8  sequence number   16  checksum of bytes 0..16, seeded with the epoch
//! ```

use std::ops::Range;

use bluestore_blockdev::{AlignedBuf, BlockDevice, Geometry, IoContext, Purpose};
use bytes::{Buf, BufMut};

use super::record::Epoch;
use crate::commit::cursor::{BLOCK, RecordSeq};
use crate::error::{Error, Result};
use crate::write::{Write, is_whole_sectors};

const MAGIC: &[u8; 8] = b"BSJMRK01";
const COVERED: usize = 16;

/// Where the mark is.
#[derive(Clone, Copy)]
pub(super) struct Mark(u64);

impl Mark {
    pub(super) fn new(address: u64, ring: &Range<u64>, device: Geometry) -> Result<Self> {
        let usable = address.is_multiple_of(BLOCK)
            && !ring.contains(&address)
            && is_whole_sectors(&(address..address.saturating_add(BLOCK)), device);
        if usable { Ok(Self(address)) } else { Err(Error::BadJournalMark(address)) }
    }

    pub(super) fn write(self, epoch: Epoch, durable: RecordSeq) -> Write {
        let mut block = AlignedBuf::zeroed(BLOCK as usize);
        let (covered, mut rest) = block.split_at_mut(COVERED);
        covered.copy_from_slice([*MAGIC, durable.0.to_le_bytes()].as_flattened());
        rest.put_u64_le(epoch.checksum(covered));
        Write { offset: self.0, data: block.freeze(), tag: Purpose::Journal.into() }
    }

    /// A mark that is damaged, or of another epoch, proves nothing. Nor does it stop a replay, since
    /// it holds no data.
    pub(super) fn read(self, device: &dyn BlockDevice, epoch: Epoch) -> RecordSeq {
        let mut io = IoContext::tagged(Purpose::Journal);
        io.read(self.0, BLOCK as usize);
        let blocks = device
            .run(io)
            .inspect_err(|error| tracing::warn!(%error, "cannot read the journal's durable mark"));
        blocks.ok().and_then(|blocks| decode(epoch, &blocks[0])).unwrap_or_default()
    }
}

fn decode(epoch: Epoch, block: &[u8]) -> Option<RecordSeq> {
    let (covered, mut rest) = block.split_at(COVERED);
    let mut fields = covered.strip_prefix(MAGIC)?;
    (rest.get_u64_le() == epoch.checksum(covered)).then(|| RecordSeq(fields.get_u64_le()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mark_has_these_bytes_and_counts_only_in_its_epoch() {
        let (epoch, covered) = (Epoch(7), b"BSJMRK01\x09\0\0\0\0\0\0\0");
        let block = Mark(0).write(epoch, RecordSeq(9)).data;
        let sum = epoch.checksum(covered).to_le_bytes();
        assert_eq!(block, [&covered[..], &sum, &[0; 4072]].concat());
        assert_eq!((decode(epoch, &block), decode(Epoch(8), &block)), (Some(RecordSeq(9)), None));
    }
}
