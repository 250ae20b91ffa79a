//! A journal record. All numbers are little-endian.
//!
//! ```text
//!  0  magic "BSJRNL01"       32  last record known durable   56  checksum of bytes 0..56
//!  8  sequence number        40  count of checks, u32        64  checks: offset, length, checksum
//! 16  position               44  length of the batch, u32        the batch
//! 24  link                   48  checksum of checks + batch      zeros up to a multiple of 4 KiB
//! ```
//!
//! The link is the header checksum of the record before. Checksums are XXH3-64, seeded with the
//! epoch. CRC32C would not do for the checks: all blocks that end in their own CRC32C, as many
//! formats' do, have the same one, so an old block could pass for the write that never landed.

use bluestore_blockdev::AlignedBuf;
use bluestore_kvstore::Batch;
use bytes::{Buf, BufMut, Bytes};
use twox_hash::XxHash3_64;

use crate::commit::cursor::{BLOCK, Cursor, RecordSeq};
use crate::error::{Error, Result};
use crate::write::{Write, WriteCheck};

const MAGIC: &[u8; 8] = b"BSJRNL01";
const HEADER: usize = 64;
const CHECK: usize = 24;

/// Longer writes get several checks, so that replay reads in bounded pieces.
const MAX_CHECKED: usize = 4 << 20;

/// A random number for each time that the journal is opened. It is kept in the key-value store
/// only, so no record of an earlier mount or mkfs passes for a current one, nor do user bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Epoch(pub(super) u64);

impl Epoch {
    pub(super) fn random() -> Result<Self> {
        getrandom::u64().map(Self).map_err(|error| Error::start(error.to_string()))
    }

    pub(super) fn checksum(self, bytes: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(self.0, bytes)
    }
}

pub(super) fn checks(epoch: Epoch, writes: &[Write]) -> Vec<WriteCheck> {
    let parts = writes.iter().flat_map(|write| {
        (write.offset..).step_by(MAX_CHECKED).zip(write.data.chunks(MAX_CHECKED))
    });
    let check = |(offset, data): (u64, &[u8])| WriteCheck {
        offset,
        len: data.len() as u64,
        checksum: epoch.checksum(data),
    };
    parts.map(check).collect()
}

pub(super) fn encoded_len(checks: usize, batch_bytes: usize) -> u64 {
    padded(checks * CHECK + batch_bytes)
}

fn padded(body_len: usize) -> u64 {
    ((HEADER + body_len) as u64).next_multiple_of(BLOCK)
}

/// The record that follows `at`, and the place after it. It must fit a ring.
pub(super) fn encode<'a>(
    epoch: Epoch,
    at: Cursor,
    durable: RecordSeq,
    checks: impl Iterator<Item = &'a WriteCheck> + Clone,
    batches: impl Iterator<Item = &'a Batch> + Clone,
) -> (Bytes, Cursor) {
    // Batches end to end are one batch.
    let (count, batches) = (checks.clone().count(), batches.map(Batch::as_bytes));
    let batch_len: usize = batches.clone().map(<[u8]>::len).sum();
    let body_len = count * CHECK + batch_len;
    let mut record = AlignedBuf::zeroed(padded(body_len) as usize);
    let (header, body) = record[..HEADER + body_len].split_at_mut(HEADER);

    let mut out = &mut body[..];
    for field in checks.flat_map(|check| [check.offset, check.len, check.checksum]) {
        out.put_u64_le(field);
    }
    batches.for_each(|batch| out.put_slice(batch));

    let seq = at.seq.next();
    let mut out = &mut header[..];
    out.put_slice(MAGIC);
    [seq.0, at.position, at.link, durable.0].into_iter().for_each(|field| out.put_u64_le(field));
    out.put_u32_le(count as u32);
    out.put_u32_le(batch_len as u32);
    out.put_u64_le(epoch.checksum(body));
    let link = epoch.checksum(&header[..HEADER - 8]);
    header[HEADER - 8..].copy_from_slice(&link.to_le_bytes());

    let after = Cursor { seq, position: at.position + record.len() as u64, link };
    (record.freeze(), after)
}

/// A header that this epoch wrote. Its body may still be torn.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) before: Cursor,
    pub(super) after: Cursor,
    pub(super) durable: RecordSeq,
    checks_len: usize,
    batch_len: usize,
    body_checksum: u64,
}

impl Header {
    pub(super) fn decode(epoch: Epoch, block: &[u8]) -> Option<Self> {
        let (covered, mut rest) = block.get(..HEADER)?.split_at(HEADER - 8);
        let mut fields = covered.strip_prefix(MAGIC)?;
        let checksum = rest.get_u64_le();
        if epoch.checksum(covered) != checksum {
            return None;
        }
        let [seq, position, link, durable] = std::array::from_fn(|_| fields.get_u64_le());
        let checks_len = fields.get_u32_le() as usize * CHECK;
        let batch_len = fields.get_u32_le() as usize;
        let end = position.checked_add(padded(checks_len + batch_len))?;
        Some(Self {
            before: Cursor { seq: RecordSeq(seq.checked_sub(1)?), position, link },
            after: Cursor { seq: RecordSeq(seq), position: end, link: checksum },
            durable: RecordSeq(durable),
            checks_len,
            batch_len,
            body_checksum: fields.get_u64_le(),
        })
    }

    /// The checks and the batch, if they are whole. `record` is the bytes from the header on.
    pub(super) fn body(&self, epoch: Epoch, record: &[u8]) -> Option<(Vec<WriteCheck>, Batch)> {
        let body = record.get(HEADER..HEADER + self.checks_len + self.batch_len)?;
        if epoch.checksum(body) != self.body_checksum {
            return None;
        }
        let (checks, batch) = body.split_at(self.checks_len);
        let checks = checks.chunks(CHECK).map(|mut fields| {
            let [offset, len, checksum] = std::array::from_fn(|_| fields.get_u64_le());
            (len <= MAX_CHECKED as u64).then_some(WriteCheck { offset, len, checksum })
        });
        Some((checks.collect::<Option<_>>()?, Batch::from_bytes(batch.to_vec()).ok()?))
    }
}

#[cfg(test)]
mod tests {
    use bluestore_kvstore::Prefix;

    use super::*;

    const EPOCH: Epoch = Epoch(7);
    const AT: Cursor = Cursor { seq: RecordSeq(2), position: 0x3000, link: 0x44 };
    const CHECKS: [WriteCheck; 1] = [WriteCheck { offset: 0x10000, len: 0x200, checksum: 0x55 }];

    fn sample() -> (Bytes, Cursor, Batch) {
        let mut batch = Batch::new();
        batch.set(Prefix::new(b'O'), b"k", b"v");
        let (bytes, after) = encode(EPOCH, AT, RecordSeq(1), CHECKS.iter(), [&batch].into_iter());
        (bytes, after, batch)
    }

    fn decode(epoch: Epoch, record: &[u8]) -> Option<(Vec<WriteCheck>, Batch)> {
        Header::decode(epoch, record)?.body(epoch, record)
    }

    #[test]
    fn a_record_has_these_bytes() {
        let (bytes, after, batch) = sample();
        let used = HEADER + CHECK + batch.as_bytes().len();
        let hex: String = bytes[..used].iter().map(|byte| format!("{byte:02x}")).collect();
        let fields = [
            "42534a524e4c3031 0300000000000000 0030000000000000 4400000000000000",
            "0100000000000000 01000000 06000000 af9f2f74e28eeb40 7ca420ee69168e5f",
            "0000010000000000 0002000000000000 5500000000000000 014f016b0176",
        ];
        assert_eq!(hex, fields.concat().replace(' ', ""));
        assert_eq!(bytes[used..], vec![0; 4096 - used]);

        let header = Header::decode(EPOCH, &bytes).unwrap();
        assert_eq!((header.before, header.after, header.durable), (AT, after, RecordSeq(1)));
        let (checks, decoded) = header.body(EPOCH, &bytes).unwrap();
        assert_eq!((&checks[..], decoded.as_bytes()), (&CHECKS[..], batch.as_bytes()));
    }

    #[test]
    fn any_flipped_bit_or_cut_or_another_epoch_is_noticed() {
        let (bytes, _, batch) = sample();
        assert!(decode(Epoch(8), &bytes).is_none());
        for bit in 0..(HEADER + CHECK + batch.as_bytes().len()) * 8 {
            let mut damaged = bytes.to_vec();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(decode(EPOCH, &damaged).is_none(), "bit {bit}");
            assert!(decode(EPOCH, &bytes[..bit / 8]).is_none(), "cut at {}", bit / 8);
        }
    }
}
